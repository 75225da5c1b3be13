/*
 * The keeper does what nobody asks for, on two threads. One saves the index, watches the cache's
 * disk and forgets names that are not needed. The other keeps pinned files up to date.
 *
 * These are called without the lock.
 */
#pragma once

#include "fs/tree/state.h"

struct keeper *keeper_new(struct tree *tree);
void keeper_start(struct keeper *keeper);

/* Returns once the threads have ended. `tree->ending` must be set. */
void keeper_stop(struct keeper *keeper);

/* Saves the index now, with the policy's state. */
int keeper_save(struct keeper *keeper);

void keeper_free(struct keeper *keeper);

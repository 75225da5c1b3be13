/* Folders that programs have open. */
#pragma once

#include "fs/tree/state.h"

/* The kernel would serve an open folder from its own copy for ever: this drops the expired ones. */
void listing_expire_open(struct tree *tree);

/* At the end: closes those that the kernel never did. */
void listing_close_all(struct tree *tree);

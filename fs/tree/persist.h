/* Carries the tree over a remount, through the cache's index. Neither takes the lock as held. */
#pragma once

#include "fs/tree/state.h"

/* Builds the tree from the index, with nothing in it trusted yet, and starts the cache. */
void persist_load(struct tree *tree);

/*
 * Puts new copies on disk, and then what has changed into the index. One thread at a time. The
 * policy's state is large and costs little if it is lost, so it is saved only `with_policy`.
 */
int persist_save(struct tree *tree, bool with_policy);

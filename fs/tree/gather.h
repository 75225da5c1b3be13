/* Brings whole folders into the cache: lists them and fetches their files, many at a time. */
#pragma once

#include "fs/tree/admin.h"
#include "fs/tree/state.h"

/*
 * Fetches all that is at and below `tops`, and with `pin` pins it. Refuses before the first fetch
 * if it would not all fit. Goes on past a file that fails, and reports the first such.
 */
int gather(struct tree *tree, const struct caller *caller, const GPtrArray *tops, bool pin,
           struct tree_watcher watcher, struct problem *problem);

/* Fetches whatever is pinned, by command or by rule, and is new or has changed. */
int gather_pinned(struct tree *tree, const struct caller *caller, struct problem *problem);

/* Fills in the sentence for an error about `path`, and returns the error. */
int gather_explain(struct problem *problem, int error, const char *verb, const char *path);

/* The sender pays the debts in the background, many at a time, and secures the journal. */
#pragma once

#include "fs/tree/admin.h"
#include "fs/tree/state.h"

/* Unlocked. */
void sender_start(struct tree *tree);

/* Something was recorded. */
void sender_wake(struct tree *tree);

/*
 * Waits a moment for unsent files to leave the cache. Gives -ENOSPC if they cannot for want of a
 * link, and -ENOBUFS if waiting would free nothing.
 */
int sender_wait_for_room(struct tree *tree, const struct caller *caller);

/*
 * Before a node's bytes are replaced or changed again. If that has kept them from being sent for
 * long, the sender gets a moment to take them as they are. Never waits for the server.
 */
void sender_offer(struct tree *tree, struct node *node);

/* Waits until the server has the node as it is now: only its bytes, or with `all` everything. */
int sender_wait_for(struct tree *tree, const struct caller *caller, struct node *node, bool all);

/* Waits until the server has the folder, and nothing of ours is in the way of the name. */
int sender_wait_for_name(struct tree *tree, const struct caller *caller, const struct node *folder,
                         const char *name);

/* Waits until no change that has failed is being tried again. */
int sender_wait_for_retries(struct tree *tree, const struct caller *caller);

/* Waits until the server has all that was changed before now. */
int sender_sync(struct tree *tree, const struct caller *caller, struct tree_watcher watcher,
                struct problem *problem);

void sender_get_status(const struct tree *tree, struct tree_status *status);

/* At the end: sends what it can, unless another mount is waiting to take over. */
void sender_finish(struct tree *tree);

/* After the backend was stopped: ends the threads, secures the journal, and says what is left. */
void sender_stop(struct tree *tree);

/*
 * A miss takes two round trips, and the first only opens the file. While the cache is tight, files
 * that were fetched lately therefore stay open on the server for a little while, so that one which
 * is evicted and wanted again takes a single round trip. So do files that prefetch has no room for.
 */
#pragma once

#include "fs/tree/file.h"

/* The node's version was just fetched through `remote`. */
void standby_keep(struct tree *tree, struct node *node, struct remote *remote);

/* Opens a file that may be wanted soon, unless too many are open. Returns whether it did. */
bool standby_prepare(struct tree *tree, struct node *node);

/*
 * Gives the file's content the remote that was kept for it, and waits for its first bytes, which
 * show that it is still this version. If not, the file is left as it was. Fails only with -EINTR.
 */
int standby_resume(struct file *file, const struct caller *caller);

/* Closes what is kept for a node, and what has been kept too long, or with `all` everything. */
void standby_drop(struct tree *tree, const struct node *node);
void standby_expire(struct tree *tree, bool all);

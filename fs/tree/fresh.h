/*
 * Asking the server about what is no longer trusted. While it is out of reach, what was known
 * before stands, and only what was never known is an error.
 */
#pragma once

#include "fs/tree/attr.h"

/* Finds a name, or gives -ENOENT. The entry is valid until the lock is next let go. */
int fresh_lookup(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name, struct entry **entry);

/* The same for a path from the top. Gives the node with a reference. */
int fresh_resolve(struct tree *tree, const struct caller *caller, const char *path,
                  struct node **node);

/* Renews a node's attributes. It may be detached afterwards, which is no error. */
int fresh_node(struct tree *tree, const struct caller *caller, struct node *node);

/* Renews a folder's entries. */
int fresh_list(struct tree *tree, const struct caller *caller, struct node *folder);

/* Starts that without waiting, if it is due and can start now. Returns whether it did. */
bool fresh_start_list(struct tree *tree, struct node *folder, enum backend_lane lane);

/* The same two for a link's target. */
int fresh_target(struct tree *tree, const struct caller *caller, struct node *node);
bool fresh_start_target(struct tree *tree, struct node *node);

/* For how much longer the kernel may believe that `name` does not exist. */
double fresh_note_absent(struct tree *tree, struct node *folder, const char *name);

/*
 * The kernel does not say by which of a file's names it was reached, and somebody may have removed
 * or replaced any of them. So this checks them all, unless the link is down or the file has writers
 * or a debt. -ESTALE, which makes the kernel look its name up again, says that it has lost some.
 */
int fresh_links(struct tree *tree, const struct caller *caller, struct node *node);

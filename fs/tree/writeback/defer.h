/*
 * Changes that go to the journal and not to the server. With `writeback` that is all of them but
 * those to the bytes of a file that has no copy. Without it, it is those that touch what an earlier
 * mount left unsent, and they then wait until they are sent.
 */
#pragma once

#include "fs/tree/file.h"

/* defer_names.c */

bool defers_name(const struct tree *tree, const struct node *folder, const char *name);
bool defers_node(const struct tree *tree, const struct node *node);

/* A node that the server does not have yet, under a name that must be free. */
int defer_new_node(struct tree *tree, struct node *folder, const char *name, uint32_t mode,
                   struct node **node);

/* `target` is for a symbolic link. */
int defer_make(struct tree *tree, const struct caller *caller, struct node *folder,
               const char *name, uint32_t mode, const char *target, struct view *view);
int defer_link(struct tree *tree, const struct caller *caller, struct node *node,
               struct node *folder, const char *name, struct view *view);
int defer_remove(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name);
int defer_rename(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name, struct node *new_folder, const char *new_name, bool replace);

/* The node shows these attributes already. */
int defer_attrs(struct tree *tree, const struct caller *caller, struct node *node, unsigned which);

/* defer_bytes.c. Those that give -ENOBUFS say by it that the change must go to the server after
 * all. */

/* Whether the file's next draft is to be a local one, if it has a copy. */
bool defers_bytes(const struct file *file);

int defer_open(struct file *file, const struct caller *caller, int flags, struct opening *opening);
int defer_create(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name, int flags, uint32_t mode, struct view *view,
                 struct opening *opening);
/* `by_name` says that no close will follow, which would put it into the journal. */
int defer_resize(struct file *file, const struct caller *caller, uint64_t size, bool by_name);

/* The rest take a file whose draft is local. */

int defer_edit(struct file *file, const struct caller *caller, struct local_edit *edit);

/* Puts the edits so far into the journal. With `send`, they go although a writer may not be done.
 */
int defer_seal(struct file *file, const struct caller *caller, bool send);
int defer_flush(struct file *file, const struct caller *caller, bool sync);

/* The last writer has gone, and the draft with it. */
void defer_end(struct file *file);

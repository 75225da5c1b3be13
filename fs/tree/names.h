/* What the changes to names share with creating a file, and with write-back. */
#pragma once

#include "fs/tree/attr.h"

/* Checks that `name` may be changed in `folder`, and waits until an errand for it may start. */
int names_prepare(struct tree *tree, const struct caller *caller, struct node *folder,
                  const char *name);

/*
 * For the `then` of an errand that makes its `name`: gives the entry, or NULL if it failed. `mode`
 * stands in for what the server does not say. Without `is_new`, the file was there already.
 */
struct entry *names_note_made(struct errand *errand, const struct backend_reply *reply,
                              uint32_t mode, bool is_new);

/* A new name for a temporary file on the server, for the caller to free. */
char *names_temporary(void);

/* Something that we made shows the server's clock, and as whom we act there. */
void names_learn_from_newcomer(struct tree *tree, const struct backend_attr *attr);

/* The tree's side of our own removal, and of our own rename, which replaces what has the name. */
void names_remove_entry(struct tree *tree, struct entry *entry);
void names_move_entry(struct tree *tree, struct entry *entry, struct node *folder,
                      const char *name);

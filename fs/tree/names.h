/* What creating a file shares with the other changes to names. */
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

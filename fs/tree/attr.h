/* A node's attributes: taking them from the server, and showing them to programs. */
#pragma once

#include "fs/tree/errand.h"

#define ATTR_OWNER (BACKEND_UID | BACKEND_GID)
#define ATTR_TIMES (BACKEND_ATIME | BACKEND_MTIME)

/* Whether what was asked at `asked_at` is still trusted, or is as new as the caller's question. */
bool is_fresh(double asked_at, double timeout, const struct caller *caller);

/* Whether `attr` describes another version of a regular file than the node has. */
bool attr_is_news(const struct node *node, const struct backend_attr *attr);

/* The node's file is as `attr` says. What was kept of another version is dropped. If programs are
 * reading that version, the node is superseded instead, and so detached. */
void attr_take(struct tree *tree, struct node *node, const struct backend_attr *attr);

/* The same after a change of ours that explains the new version: the copy and the times stay. */
void attr_take_own(struct tree *tree, struct node *node, const struct backend_attr *attr);

/* Sets the known ones of mode, owner and count of links. */
void attr_set_ownership(struct tree *tree, struct node *node, const struct backend_attr *attr);

/* The errand found `attr` under this name. Adds, updates or replaces the entry. Gives NULL if the
 * name is one that write-back has yet to remove. */
struct entry *attr_observe(const struct errand *errand, struct node *folder, const char *name,
                           const struct backend_attr *attr);

/* The errand found that this entry does not exist. Returns whether it was removed. */
bool attr_observe_absence(const struct errand *errand, struct entry *entry);

/* We changed its contents just now: a file's bytes, or a folder's names. */
void attr_touch(struct tree *tree, struct node *node);

/* `entry` is the name by which it was reached, or NULL for any. */
void attr_view(const struct tree *tree, const struct node *node, const struct entry *entry,
               struct view *view);

/* The same, for a node that the kernel is to hold once more. */
void attr_give_out(const struct tree *tree, struct node *node, const struct entry *entry,
                   struct view *view);

/* Nodes and their names: the tree in memory, with no thought of the server. */
#pragma once

#include "fs/tree/state.h"

/* A node with one reference and no name yet. `number` is taken if free, else the next that is. */
struct node *node_new(struct tree *tree, uint64_t number, uint32_t mode);

/* The number that a file gets if it is first seen under this name. */
uint64_t node_number_for(const struct node *folder, const char *name);

struct node *node_ref(struct node *node);
void node_unref(struct tree *tree, struct node *node);

/* At the end: frees every node, whoever holds it. */
void node_free_all(struct tree *tree);

/* The index is to be told of its new state. */
void node_mark_unsaved(struct tree *tree, struct node *node);

/* Replies to what was asked before now say nothing about this node. */
void node_mark_changed(struct tree *tree, struct node *node);

/* Nothing that is known of it is trusted any longer, here or in the kernel. */
void node_expire(struct tree *tree, struct node *node);

void node_set_pin(struct tree *tree, struct node *node, enum rule_switch pin);

/* Gives its name and number to a fresh node, which it returns. Whoever has it open keeps it. */
struct node *node_supersede(struct tree *tree, struct node *node);

/* For the caller to free. NULL if the node is detached. */
char *node_path(const struct node *node);
char *entry_path(const struct entry *entry);

static inline struct node *node_parent(const struct node *node)
{
    return node->entries ? node->entries->parent : NULL;
}

/* Whether `inner` is `outer` or lies below it. */
bool node_is_within(const struct node *inner, const struct node *outer);

/* Visits a node and all that is known below it. `visit` must not add or remove entries. */
void node_walk(struct tree *tree, struct node *node,
               void (*visit)(struct tree *tree, struct node *node, void *context), void *context);

struct entry *entry_find(const struct node *folder, const char *name);

/* The name must be free. The top's entry has no folder. */
struct entry *entry_add(struct tree *tree, struct node *folder, const char *name,
                        struct node *node);

/* A node that loses its last name loses its copy, and a folder all that is below it. */
void entry_remove(struct tree *tree, struct entry *entry);

/* The folder's entries by name. Valid until they change. */
const GPtrArray *dir_sorted(const struct node *folder);

/* The position in dir_sorted() of the first name that is not before `name`. */
unsigned dir_position(const struct node *folder, const char *name);

/* Each does nothing if the kernel does not hold the node. */
void kernel_drop_attributes(const struct tree *tree, struct node *node);
void kernel_drop_pages(const struct tree *tree, struct node *node);
void kernel_drop_name(const struct tree *tree, struct node *folder, const char *name);

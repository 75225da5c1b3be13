/* What the user's rules and pins say about a node. */
#pragma once

#include "fs/tree/node.h"

struct rules *rules_new(const struct tree_rule *list, size_t count);
void rules_free(struct rules *rules);

/* The nearest `landlordctl pin` or `unpin` at or above the node decides, and else the rules do. */
bool rules_pin(const struct tree *tree, const struct node *node);

/* Only a pin on the file itself overrides a rule that excludes it. */
bool rules_exclude(const struct tree *tree, const struct node *node);
enum cost_mode rules_cost(const struct tree *tree, const struct node *node);

/* Whether a rule could pin something in this folder. */
bool rules_may_pin_below(const struct tree *tree, const struct node *folder);

/* Pins, unpins or drops the copies at and below a node, after it moved or a pin changed. */
void rules_apply(struct tree *tree, struct node *node);

/* Pins or unpins a node and all below it, whatever was said about parts of it before. */
void rules_set_pin(struct tree *tree, struct node *node, bool pinned);

/* The matching alone, as tree.h describes it. */
bool rules_match(const char *pattern, const char *path);

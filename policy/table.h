/* The table of all policies, with those that only replay can run. */
#pragma once

#include "policy/kind.h"

/* LRU-K keeps K times for each file that it remembers. */
#define POLICY_MAX_DEPTH 64

/* Rows that name no policy of their own. */
extern const struct policy_kind policy_auto, policy_bound;

/* In the order in which they are shown. Ends with NULL. */
extern const struct policy_kind *const policy_table[];

/* What the kind's plain name stands for. */
struct policy_choice policy_default_choice(const struct policy_kind *kind);

/* As policy_parse(), but also takes the names that are for replay only. */
int policy_parse_any(const char *name, struct policy_choice *choice, struct problem *problem);

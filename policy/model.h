/* A cache of keys and sizes only: a policy, a budget and a tally. Shadows and replay share it. */
#pragma once

#include "policy/policy.h"

struct tally {
    uint64_t misses;
    uint64_t miss_bytes; /* stops at UINT64_MAX */
    double cost;
};

struct model {
    struct policy *policy;
    uint64_t budget;
};

/* Counts `times` misses of one file. */
void tally_add(struct tally *tally, uint64_t times, uint64_t size, double cost);

void model_init(struct model *model, const struct policy_choice *choice, uint64_t budget);
void model_clear(struct model *model);

/* Returns whether the request was a hit. A resident file that has another size is resized. */
bool model_request(struct model *model, uint64_t key, uint64_t size, double cost);

/* Evicts until the residents fit. */
void model_set_budget(struct model *model, uint64_t budget);

/* Replaces the policy by its successor, as a mount does. */
void model_switch(struct model *model, const struct policy_choice *choice, GBytes *advice);

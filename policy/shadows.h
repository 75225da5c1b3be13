/*
 * Shadows answer "what would another policy, or another budget, have cost?". Each is a cache of
 * keys and sizes that sees the mount's requests. Their memory is bounded. They have no lock.
 */
#pragma once

#include "policy/policy.h"

struct shadows;

struct shadow_row {
    char policy[POLICY_NAME_SIZE];
    uint64_t cache_size;
    uint64_t requests;
    uint64_t misses;
    uint64_t miss_bytes;
    double cost;
    bool approximate; /* the shadow had to drop or sample files to stay within its memory */
};

/* One shadow for every online policy and for `chosen`, at `budget` and at sizes around it. */
struct shadows *shadows_new(uint64_t budget, const struct policy_choice *chosen);
void shadows_free(struct shadows *shadows);

/* Tells the shadows of a file that the cache held before their first request. Oldest first. */
void shadows_preload(struct shadows *shadows, uint64_t key, uint64_t size, double cost);

/* A key that comes back with another size is resized. */
void shadows_request(struct shadows *shadows, uint64_t key, uint64_t size, double cost);

/* The mount's budget or policy was changed. The counts go on. */
void shadows_reconfigure(struct shadows *shadows, uint64_t budget,
                         const struct policy_choice *chosen);

/* The policy that `auto` follows now. */
struct policy_choice shadows_leader(const struct shadows *shadows);

/* What the leader has learnt, for policy_succeed() when the leader has changed. */
GBytes *shadows_save_leader(const struct shadows *shadows);

/* An array of struct shadow_row: at the budget, or with `all_sizes` at every size. */
GArray *shadows_report(const struct shadows *shadows, bool all_sizes);

/*
 * An eviction policy decides which file goes next. It knows files only as keys with a size and a
 * cost, does no I/O, and has no lock, thread or clock. Its user keeps the budget:
 *
 *     if (!policy_request(policy, key, size, cost) && size <= budget) {
 *         while (policy_evict(policy, used + size > budget, &victim))
 *             used -= size_of(victim);
 *         policy_admit(policy, key, size, cost);
 *     }
 *
 * A mount may admit a file long after its request, or with none, and interleave many of them.
 */
#pragma once

#include "base/problem.h"

#include <stdbool.h>
#include <stdint.h>

struct policy;
struct policy_kind;

/* A policy as the user chose it. Plain data. */
struct policy_choice {
    const struct policy_kind *kind;
    unsigned depth; /* the K of LRU-K */
    double refresh; /* LANDLORD's, from 0 to 1 */
    uint64_t seed;  /* marking's */
};

#define POLICY_NAME_SIZE 16

/* A higher cost counts as this, so that no sum overflows. One below 0, or NAN, counts as 0. */
#define POLICY_MAX_COST 1e100

/* Reads the name of a policy that a mount can use, with refresh 1. Suggests the nearest. */
int policy_parse(const char *name, struct policy_choice *choice, struct problem *problem);
void policy_name(const struct policy_choice *choice, char name[POLICY_NAME_SIZE]);

/* `auto` is not given to policy_new(): its user follows shadows_leader() instead. */
bool policy_is_auto(const struct policy_choice *choice);

struct policy *policy_new(const struct policy_choice *choice);
void policy_free(struct policy *policy);

/*
 * Notes a request, and returns whether the file is resident. `size` is above 0. A resident file
 * first takes this size and cost, as by policy_update().
 */
bool policy_request(struct policy *policy, uint64_t key, uint64_t size, double cost);

/* Makes a file resident that is not. */
void policy_admit(struct policy *policy, uint64_t key, uint64_t size, double cost);

/*
 * Evicts one file that is not held and returns true, if `short_of_room` or if the policy wants
 * more to go in the same breath, as flush-when-full does. Call it until it returns false.
 */
bool policy_evict(struct policy *policy, bool short_of_room, uint64_t *key);

/*
 * Whether the next victim is worth no more to the policy than a newcomer like this would be. False
 * if there is no victim, or if it would take the whole cache with it.
 */
bool policy_would_trade(struct policy *policy, uint64_t size, double cost);

/* The rest take resident keys only. */

/* The file is gone for a reason of its own. No rent is charged. */
void policy_remove(struct policy *policy, uint64_t key);

/* Corrects the size and cost. This is no request: the share of its credit that is left stays. */
void policy_update(struct policy *policy, uint64_t key, uint64_t size, double cost);

/* A held file is never evicted. Holds do not nest, and do not slow eviction down. */
void policy_hold(struct policy *policy, uint64_t key, bool held);

/* The credit that is left, in units of cost, or NAN under a policy that has no such thing. */
double policy_credit(const struct policy *policy, uint64_t key);

/* The whole state but for holds, in a form that later releases read too. */
GBytes *policy_save(const struct policy *policy);

/*
 * Loads `saved` into a new policy. Files for which `is_resident` says no count as evicted. From
 * another kind of policy only the residents and their order of use carry over. Damaged input gives
 * -EBADMSG and leaves the policy empty.
 */
int policy_restore(struct policy *policy, GBytes *saved,
                   bool (*is_resident)(void *context, uint64_t key), void *context);

/*
 * A new policy with the residents and holds of `old`, which stays as it is. With `advice`, from
 * shadows_save_leader(), it knows what that shadow knew. With NULL it knows their order of use.
 */
struct policy *policy_succeed(const struct policy *old, const struct policy_choice *choice,
                              GBytes *advice);

/* Takes any key. */
bool policy_contains(const struct policy *policy, uint64_t key);

/* The inside of the cache, shared by cache.c, which keeps the budget, and setup.c. */
#pragma once

#include "fs/cache/cache.h"

struct cache {
    struct folder *folder;
    struct index *index;
    struct ledger *ledger;
    void (*lost)(void *context, void *owner);
    void *context;

    struct policy *policy; /* NULL until cache_start() */
    struct policy_choice chosen;
    struct policy_choice following;
    bool policy_changed;

    GHashTable *copies;    /* by key; dropped ones are not in it */
    GQueue guesses;        /* oldest first */
    GHashTable *unclaimed; /* at the mount: ids of files that no row has named yet */
    GArray *files;         /* at the mount: what `unclaimed` points into */
    uint64_t next_id;

    uint64_t budget;
    uint64_t disk_total;
    uint64_t disk_limit; /* what `used` may reach before the disk is too full */
    double paused_until; /* after a failure of the disk */

    uint64_t used;
    uint64_t fixed; /* the part of `used` that cannot be evicted now */
    uint64_t pinned;
    uint64_t kept; /* pinned or held */
    uint64_t guessed;
    uint64_t unfilled; /* the part of `used` that is not on the disk yet */
    uint64_t dropped;

    uint64_t evictions;
    uint64_t bytes_wasted;
};

/* Enters a new copy in the tables and totals, but not in the policy. */
void cache_add(struct cache *cache, struct copy *copy);

/* Evicts until `used` is within the limit, as far as it can. */
void cache_trim(struct cache *cache);

/* Puts another policy in charge, with what it can take over from `saved`, which may be NULL. */
void cache_install_policy(struct cache *cache, const struct policy_choice *choice, GBytes *saved);

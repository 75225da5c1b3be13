/*
 * The cache keeps the copies within the budget: it gives out room, and takes it back as the policy
 * says. Everything here is called with the tree's lock held and does no I/O, except where it says
 * "unlocked".
 *
 * Invariants, which cache_check() tests:
 *   1. `used` is the sum of the charges of all copies, dropped ones included until they are freed.
 *   2. The policy's residents are the copies that are neither dropped nor guesses.
 *   3. A copy that is in use, held or pinned is never evicted.
 * Room is given only while `used` stays within the budget, and folder_sweep() makes the disk
 * follow.
 */
#pragma once

#include "fs/cache/index.h"
#include "fs/cache/ledger.h"
#include "fs/cache/settings.h"
#include "fs/cache/store.h"

struct cache;

/*
 * FILLING  -> UNSYNCED   cache_complete()
 * UNSYNCED -> SYNCED     cache_note_synced()
 * UNSYNCED, SYNCED -> EDITING -> UNSYNCED   cache_edit(), then cache_complete()
 * any      -> DROPPED    cache_drop(), or an eviction; it is freed when its last user leaves
 */
enum copy_state {
    COPY_FILLING,
    COPY_EDITING,
    COPY_UNSYNCED,
    COPY_SYNCED,
    COPY_DROPPED,
};

/* Others may read the fields, and only the cache changes them. */
struct copy {
    struct store *store;
    void *owner; /* NULL once it is dropped */
    uint64_t key;
    uint64_t size;
    uint64_t present; /* bytes that were filled */
    double cost;
    double guessed_at; /* 0 unless it was prefetched and nobody has opened it */
    GList guess_link;
    enum copy_state state;
    unsigned users; /* who may read or write the store */
    unsigned holds;
    bool pinned;
    bool left_behind;
};

/* Why room is wanted, and so what may be evicted for it. */
enum claim {
    CLAIM_REQUESTED,  /* whatever the policy says */
    CLAIM_WRITTEN,    /* the same, but only up to half the budget, as its final size is unknown */
    CLAIM_GOOD_GUESS, /* old guesses, and files that the policy values less */
    CLAIM_WEAK_GUESS, /* old guesses */
};

struct cache_status {
    struct policy_choice chosen, following;
    uint64_t budget, used, on_disk, pinned;
    uint64_t kept; /* pinned or held */
    uint64_t copies, evictions, bytes_wasted;
};

/* A file's size as the budget counts it. */
uint64_t cache_charge(uint64_t size);

/* Unlocked. `lost` tells an owner that its copy was dropped, and must not call the cache. */
int cache_open(const struct cache_settings *settings, void (*lost)(void *context, void *owner),
               void *context, struct cache **cache, struct problem *problem);

/* Unlocked. Copies that are not dropped keep their files. */
void cache_free(struct cache *cache);

struct folder *cache_folder(const struct cache *cache);
struct index *cache_index(const struct cache *cache);
struct ledger *cache_ledger(const struct cache *cache);

/* At the mount, unlocked: a copy from the index, or NULL if it is gone. Then price and pin it. */
struct copy *cache_restore(struct cache *cache, const struct index_node *row, void *owner);
/* At the mount, unlocked, after the last of those. Files that none named go, or are set aside. */
void cache_start(struct cache *cache, const struct cache_settings *settings, bool keep_unnamed);

/* Tells the policy of an open for reading. A guess becomes an ordinary copy. */
void cache_request(struct cache *cache, uint64_t key, uint64_t size, double cost);

/* A FILLING copy with one user. NULL if there can be no room, and then nothing was evicted. */
struct copy *cache_admit(struct cache *cache, uint64_t key, uint64_t size, double cost,
                         enum claim claim, void *owner);

/* Whether cache_admit() is worth trying. */
bool cache_may_admit(struct cache *cache, uint64_t size, double cost, enum claim claim);

/* The most that guesses may take, and how much more they may now. */
uint64_t cache_most_guessed(const struct cache *cache);
uint64_t cache_room_for_guesses(const struct cache *cache, enum claim claim);

void cache_note_filled(struct cache *cache, struct copy *copy, uint64_t bytes);
void cache_edit(struct cache *cache, struct copy *copy);
void cache_complete(struct cache *cache, struct copy *copy);
void cache_note_synced(struct copy *copy);
void cache_reprice(struct cache *cache, struct copy *copy, double cost);

/* Grow before the store does, and shrink after it. Returns false if there is no room. */
bool cache_resize(struct cache *cache, struct copy *copy, uint64_t size, enum claim claim);

/* The store failed with `error`. Drops the copy, and admits nothing for a while if need be. */
void cache_note_failure(struct cache *cache, struct copy *copy, int error);

/* These four take NULL too. After cache_unuse() or cache_unhold() the copy may be gone. */
void cache_drop(struct cache *cache, struct copy *copy);
void cache_unuse(struct cache *cache, struct copy *copy);
void cache_unhold(struct cache *cache, struct copy *copy);
void cache_pin(struct cache *cache, struct copy *copy, bool pinned);
struct copy *cache_use(struct cache *cache, struct copy *copy);
struct copy *cache_hold(struct cache *cache, struct copy *copy);

/* At the end: as cache_unhold(), but the copy's file stays, whatever its state. */
void cache_leave_behind(struct cache *cache, struct copy *copy);

/* The budget, or less where the disk has less to give. */
uint64_t cache_limit(const struct cache *cache);

/*
 * Takes in a fresh folder_space(), and evicts if the disk has become too full. `on_disk` is the
 * status's, from before the last sweep and that look.
 */
void cache_note_space(struct cache *cache, struct disk_space space, uint64_t on_disk);

/* Refuses a budget that the pinned copies would pass. Follow it with ledger_configure(). */
int cache_set_budget(struct cache *cache, const struct budget_choice *choice,
                     struct problem *problem);
void cache_set_policy(struct cache *cache, const struct policy_choice *choice);

/* The policy's state, or NULL if it has not changed since the last call and `always` is false. */
GBytes *cache_save_policy(struct cache *cache, bool always);

double cache_credit(const struct cache *cache, const struct copy *copy);
struct cache_status cache_get_status(const struct cache *cache);

/* Aborts if an invariant is broken. Takes time in proportion to the number of copies. */
void cache_check(const struct cache *cache);

static inline bool copy_is_whole(const struct copy *copy)
{
    return copy && (copy->state == COPY_UNSYNCED || copy->state == COPY_SYNCED);
}

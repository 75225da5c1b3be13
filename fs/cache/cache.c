#include "fs/cache/cache_state.h"

#include "base/clock.h"
#include "base/log.h"

#include <errno.h>
#include <math.h>
#include <string.h>

/* A guess that nobody has opened for this long was wrong. */
#define GUESS_SECONDS 10.0
/* Guesses take at most one part in this many of the budget. */
#define GUESS_SHARE 4
/* How long a disk that failed is left alone. */
#define PAUSE_SECONDS 2.0

uint64_t cache_charge(uint64_t size)
{
    return MAX(1, (size + STORE_PAGE - 1) / STORE_PAGE) * STORE_PAGE;
}

uint64_t cache_limit(const struct cache *cache)
{
    return MIN(cache->budget, cache->disk_limit);
}

static bool is_fixed(const struct copy *copy)
{
    return copy->users || copy->holds || copy->pinned;
}

static bool is_resident(const struct copy *copy)
{
    return copy->state != COPY_DROPPED && copy->guessed_at == 0;
}

/* Every change to a copy lies between a tally of -1 and one of +1. */
static void tally(struct cache *cache, const struct copy *copy, int sign)
{
    uint64_t charge = sign * cache_charge(copy->size);
    cache->used += charge;
    cache->fixed += is_fixed(copy) ? charge : 0;
    cache->pinned += copy->pinned ? charge : 0;
    cache->kept += copy->pinned || copy->holds ? charge : 0;
    cache->guessed += copy->guessed_at != 0 ? charge : 0;
    cache->dropped += copy->state == COPY_DROPPED ? charge : 0;
    cache->unfilled += sign * (copy->size - copy->present);
}

void cache_add(struct cache *cache, struct copy *copy)
{
    g_hash_table_insert(cache->copies, &copy->key, copy);
    copy->guess_link.data = copy;
    if (copy->guessed_at != 0)
        g_queue_push_tail_link(&cache->guesses, &copy->guess_link);
    tally(cache, copy, +1);
}

static void enter_policy(struct cache *cache, const struct copy *copy)
{
    policy_admit(cache->policy, copy->key, cache_charge(copy->size), copy->cost);
    if (is_fixed(copy))
        policy_hold(cache->policy, copy->key, true);
    cache->policy_changed = true;
}

static void end_guess(struct cache *cache, struct copy *copy)
{
    tally(cache, copy, -1);
    g_queue_unlink(&cache->guesses, &copy->guess_link);
    copy->guessed_at = 0;
    tally(cache, copy, +1);
}

static void confirm_guess(struct cache *cache, struct copy *copy)
{
    if (copy->guessed_at == 0)
        return;
    end_guess(cache, copy);
    if (cache->policy)
        enter_policy(cache, copy);
}

static void free_if_done(struct cache *cache, struct copy *copy)
{
    if (copy->state != COPY_DROPPED || is_fixed(copy))
        return;
    tally(cache, copy, -1);
    store_free(copy->store, copy->left_behind);
    g_free(copy);
}

/* Drops a copy that the policy does not know, or no longer. */
static void discard(struct cache *cache, struct copy *copy)
{
    if (copy->guessed_at != 0) {
        cache->bytes_wasted += copy->present;
        end_guess(cache, copy);
    }
    g_hash_table_remove(cache->copies, &copy->key);
    tally(cache, copy, -1);
    copy->state = COPY_DROPPED;
    copy->pinned = false;
    tally(cache, copy, +1);
    cache->policy_changed = true;
    cache->lost(cache->context, g_steal_pointer(&copy->owner));
    free_if_done(cache, copy);
}

void cache_drop(struct cache *cache, struct copy *copy)
{
    if (!copy || copy->state == COPY_DROPPED)
        return;
    if (cache->policy && is_resident(copy))
        policy_remove(cache->policy, copy->key);
    discard(cache, copy);
}

static bool lacks_room(const struct cache *cache, uint64_t bytes)
{
    return cache->used + bytes > cache_limit(cache);
}

static struct copy *wrong_guess(const struct cache *cache)
{
    struct copy *oldest = cache->guesses.head ? cache->guesses.head->data : NULL;
    bool wrong = oldest && !is_fixed(oldest) && clock_now() - oldest->guessed_at > GUESS_SECONDS;
    return wrong ? oldest : NULL;
}

/* Of guesses that may still come true, the newest is the furthest from being opened. */
static struct copy *furthest_guess(const struct cache *cache)
{
    for (GList *link = cache->guesses.tail; link; link = link->prev) {
        if (!is_fixed(link->data))
            return link->data;
    }
    return NULL;
}

static bool evict_one(struct cache *cache, bool short_of_room)
{
    uint64_t key;
    if (!policy_evict(cache->policy, short_of_room, &key))
        return false;
    cache->evictions++;
    discard(cache, g_hash_table_lookup(cache->copies, &key));
    return true;
}

static void make_room(struct cache *cache, uint64_t bytes)
{
    while (lacks_room(cache, bytes)) {
        struct copy *guess = wrong_guess(cache);
        if (!guess)
            guess = furthest_guess(cache);
        if (!guess)
            break;
        discard(cache, guess);
    }
    while (evict_one(cache, lacks_room(cache, bytes)))
        continue;
}

void cache_trim(struct cache *cache)
{
    if (cache->policy && lacks_room(cache, 0))
        make_room(cache, 0);
}

uint64_t cache_most_guessed(const struct cache *cache)
{
    return cache_limit(cache) / GUESS_SHARE;
}

uint64_t cache_room_for_guesses(const struct cache *cache, enum claim claim)
{
    uint64_t share = cache_most_guessed(cache);
    if (wrong_guess(cache) && claim != CLAIM_WEAK_GUESS)
        return share;
    uint64_t room = share - MIN(share, cache->guessed);
    /* In a cache that is nearly full, the next miss would push a weak guess out again. */
    uint64_t unused = cache_limit(cache) - MIN(cache_limit(cache), cache->used + share);
    return claim == CLAIM_WEAK_GUESS ? MIN(room, unused) : room;
}

static bool guesses_fit(const struct cache *cache, uint64_t charge)
{
    return cache->guessed + charge <= cache_most_guessed(cache);
}

static bool make_room_for_guess(struct cache *cache, uint64_t charge, double cost, enum claim claim)
{
    for (struct copy *wrong; (lacks_room(cache, charge) || !guesses_fit(cache, charge)) &&
                             (wrong = wrong_guess(cache));)
        discard(cache, wrong);
    if (!guesses_fit(cache, charge))
        return false;
    while (claim == CLAIM_GOOD_GUESS && lacks_room(cache, charge) &&
           policy_would_trade(cache->policy, charge, cost) && evict_one(cache, true))
        continue;
    return !lacks_room(cache, charge);
}

static bool is_guess(enum claim claim)
{
    return claim == CLAIM_GOOD_GUESS || claim == CLAIM_WEAK_GUESS;
}

static bool could_have_room(const struct cache *cache, uint64_t bytes)
{
    return cache->fixed + bytes <= cache_limit(cache) && clock_now() >= cache->paused_until;
}

bool cache_may_admit(struct cache *cache, uint64_t size, double cost, enum claim claim)
{
    uint64_t charge = cache_charge(size);
    if (!could_have_room(cache, charge))
        return false;
    if (is_guess(claim) && wrong_guess(cache))
        return true;
    if (is_guess(claim) && !guesses_fit(cache, charge))
        return false;
    if (claim == CLAIM_REQUESTED || !lacks_room(cache, charge))
        return true;
    if (claim == CLAIM_WRITTEN)
        return charge <= cache_limit(cache) / 2;
    return claim == CLAIM_GOOD_GUESS && policy_would_trade(cache->policy, charge, cost);
}

struct copy *cache_admit(struct cache *cache, uint64_t key, uint64_t size, double cost,
                         enum claim claim, void *owner)
{
    if (g_hash_table_contains(cache->copies, &key) || !cache_may_admit(cache, size, cost, claim))
        return NULL;
    if (!is_guess(claim))
        make_room(cache, cache_charge(size));
    else if (!make_room_for_guess(cache, cache_charge(size), cost, claim))
        return NULL;

    struct copy *copy = g_new(struct copy, 1);
    *copy = (struct copy){
        .store = store_new(cache->folder, cache->next_id++),
        .owner = owner,
        .key = key,
        .size = size,
        .cost = cost,
        .guessed_at = is_guess(claim) ? clock_now() : 0,
        .state = COPY_FILLING,
        .users = 1,
    };
    cache_add(cache, copy);
    if (is_resident(copy))
        enter_policy(cache, copy);
    return copy;
}

static void follow_leader(struct cache *cache)
{
    struct policy_choice leader = ledger_leader(cache->ledger);
    if (leader.kind == cache->following.kind && leader.depth == cache->following.depth)
        return;
    g_autoptr(GBytes) saved = ledger_take_advice(cache->ledger);
    if (!saved)
        saved = policy_save(cache->policy);
    cache_install_policy(cache, &leader, saved);
}

void cache_request(struct cache *cache, uint64_t key, uint64_t size, double cost)
{
    if (policy_is_auto(&cache->chosen))
        follow_leader(cache);
    struct copy *copy = g_hash_table_lookup(cache->copies, &key);
    policy_request(cache->policy, key, cache_charge(copy ? copy->size : size), cost);
    cache->policy_changed = true;
    if (copy)
        confirm_guess(cache, copy);
}

void cache_note_filled(struct cache *cache, struct copy *copy, uint64_t bytes)
{
    tally(cache, copy, -1);
    copy->present += bytes;
    tally(cache, copy, +1);
}

void cache_edit(struct cache *cache, struct copy *copy)
{
    confirm_guess(cache, copy);
    if (copy->state != COPY_DROPPED)
        copy->state = COPY_EDITING;
}

void cache_complete(struct cache *cache, struct copy *copy)
{
    cache_note_filled(cache, copy, copy->size - copy->present);
    if (copy->state != COPY_DROPPED)
        copy->state = COPY_UNSYNCED;
}

void cache_note_synced(struct copy *copy)
{
    if (copy->state == COPY_UNSYNCED)
        copy->state = COPY_SYNCED;
}

void cache_reprice(struct cache *cache, struct copy *copy, double cost)
{
    copy->cost = cost;
    if (cache->policy && is_resident(copy))
        policy_update(cache->policy, copy->key, cache_charge(copy->size), cost);
    cache->policy_changed = true;
}

bool cache_resize(struct cache *cache, struct copy *copy, uint64_t size, enum claim claim)
{
    uint64_t before = cache_charge(copy->size);
    uint64_t after = cache_charge(size);
    if (after > before && lacks_room(cache, after - before)) {
        if (!could_have_room(cache, after - before) ||
            (claim == CLAIM_WRITTEN && after > cache_limit(cache) / 2))
            return false;
        make_room(cache, after - before);
    }
    tally(cache, copy, -1);
    copy->size = copy->present = size;
    tally(cache, copy, +1);
    if (after != before)
        cache_reprice(cache, copy, copy->cost);
    return true;
}

void cache_note_failure(struct cache *cache, struct copy *copy, int error)
{
    if (error == -EBADMSG || error == -ENOENT || error == -ENODATA) {
        if (copy->state != COPY_DROPPED)
            log_warning("a copy in %s is damaged or missing; its file is fetched again",
                        folder_path(cache->folder));
    } else {
        if (clock_now() >= cache->paused_until)
            log_warning("cannot use the cache folder %s: %s; files are streamed until its disk is "
                        "put right",
                        folder_path(cache->folder), strerror(-error));
        cache->paused_until = clock_now() + PAUSE_SECONDS;
    }
    cache_drop(cache, copy);
}

static void change_claims(struct cache *cache, struct copy *copy, int users, int holds, bool pinned)
{
    bool was_fixed = is_fixed(copy);
    tally(cache, copy, -1);
    copy->users += users;
    copy->holds += holds;
    copy->pinned = pinned;
    tally(cache, copy, +1);
    if (copy->users == 0)
        store_rest(copy->store);
    if (was_fixed == is_fixed(copy))
        return;
    if (cache->policy && is_resident(copy))
        policy_hold(cache->policy, copy->key, !was_fixed);
    if (was_fixed) {
        free_if_done(cache, copy);
        cache_trim(cache);
    }
}

struct copy *cache_use(struct cache *cache, struct copy *copy)
{
    change_claims(cache, copy, +1, 0, copy->pinned);
    return copy;
}

void cache_unuse(struct cache *cache, struct copy *copy)
{
    if (copy)
        change_claims(cache, copy, -1, 0, copy->pinned);
}

struct copy *cache_hold(struct cache *cache, struct copy *copy)
{
    confirm_guess(cache, copy);
    change_claims(cache, copy, 0, +1, copy->pinned);
    return copy;
}

void cache_unhold(struct cache *cache, struct copy *copy)
{
    if (copy)
        change_claims(cache, copy, 0, -1, copy->pinned);
}

void cache_leave_behind(struct cache *cache, struct copy *copy)
{
    copy->left_behind = true;
    cache_unhold(cache, copy);
}

void cache_pin(struct cache *cache, struct copy *copy, bool pinned)
{
    if (!copy || copy->state == COPY_DROPPED || copy->pinned == pinned)
        return;
    confirm_guess(cache, copy);
    change_claims(cache, copy, 0, 0, pinned);
}

static bool key_is_resident(void *context, uint64_t key)
{
    const struct cache *cache = context;
    const struct copy *copy = g_hash_table_lookup(cache->copies, &key);
    return copy && is_resident(copy);
}

void cache_install_policy(struct cache *cache, const struct policy_choice *choice, GBytes *saved)
{
    policy_free(cache->policy);
    cache->policy = policy_new(choice);
    cache->following = *choice;
    if (saved && policy_restore(cache->policy, saved, key_is_resident, cache) != 0)
        log_warning("the policy's saved state is damaged; it starts afresh, with the same copies");

    GHashTableIter copies;
    g_hash_table_iter_init(&copies, cache->copies);
    for (void *value; g_hash_table_iter_next(&copies, NULL, &value);) {
        const struct copy *copy = value;
        if (!is_resident(copy))
            continue;
        if (!policy_contains(cache->policy, copy->key)) {
            enter_policy(cache, copy);
            continue;
        }
        policy_update(cache->policy, copy->key, cache_charge(copy->size), copy->cost);
        if (is_fixed(copy))
            policy_hold(cache->policy, copy->key, true);
    }
}

double cache_credit(const struct cache *cache, const struct copy *copy)
{
    return is_resident(copy) ? policy_credit(cache->policy, copy->key) : NAN;
}

void cache_check(const struct cache *cache)
{
    struct cache sums = {0};
    GHashTableIter copies;
    g_hash_table_iter_init(&copies, cache->copies);
    for (void *value; g_hash_table_iter_next(&copies, NULL, &value);) {
        const struct copy *copy = value;
        tally(&sums, copy, +1);
        g_assert(policy_contains(cache->policy, copy->key) == is_resident(copy));
        g_assert(copy->users > 0 || copy->holds > 0 || copy_is_whole(copy));
    }
    g_assert(sums.used + cache->dropped == cache->used);
    g_assert(sums.fixed + cache->dropped == cache->fixed);
    g_assert(sums.pinned == cache->pinned && sums.guessed == cache->guessed);
    g_assert(cache->used <= cache->budget || cache->used == cache->fixed);
}

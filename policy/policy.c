/*
 * Invariants:
 *  1. Every file is in `files`, and is in the ranking, in the history or held, as its standing
 * says.
 *  2. resident_count and resident_bytes count the ranked and the held files.
 *  3. No rank is NaN, so ranks are totally ordered.
 */
#include "policy/policy.h"

#include "policy/kind.h"

#include <assert.h>
#include <math.h>
#include <string.h>

static double usable_cost(double cost)
{
    return cost > 0 ? MIN(cost, POLICY_MAX_COST) : 0;
}

static bool is_resident(const struct ranked_file *file)
{
    return file && file->standing != STANDING_REMEMBERED;
}

static struct ranked_file *find_resident(const struct policy *policy, uint64_t key)
{
    struct ranked_file *file = keymap_find(&policy->files, key);
    assert(is_resident(file));
    return file;
}

static void forget(struct policy *policy, struct ranked_file *file)
{
    keymap_remove(&policy->files, file->key);
    g_free(policy->spare);
    policy->spare = file;
}

static void trim_history(struct policy *policy)
{
    if (!policy->kind->history_limit)
        return;
    size_t limit = policy->kind->history_limit(policy);
    struct ranked_file *oldest = TAILQ_FIRST(&policy->history);
    while (oldest && policy->files.count - policy->resident_count > limit) {
        struct ranked_file *next = TAILQ_NEXT(oldest, link);
        TAILQ_REMOVE(&policy->history, oldest, link);
        forget(policy, oldest);
        oldest = next;
    }
}

/* Takes a file that is not resident off the history, or makes it if `file` is NULL. */
static struct ranked_file *recall(struct policy *policy, struct ranked_file *file, uint64_t key)
{
    if (!file)
        return policy_add_file(policy, key);
    TAILQ_REMOVE(&policy->history, file, link);
    return file;
}

static void rank_changed(struct policy *policy, struct ranked_file *file)
{
    if (file->standing == STANDING_RANKED)
        ranking_move(&policy->ranking, file);
}

static void reprice(struct policy *policy, struct ranked_file *file, uint64_t size, double cost)
{
    cost = usable_cost(cost);
    if (size == file->size && cost == file->cost)
        return;
    double old_density = policy_density(file);
    policy->resident_bytes += size - file->size;
    file->size = size;
    file->cost = cost;
    if (policy->kind->reprice) {
        policy->kind->reprice(policy, file, old_density);
        rank_changed(policy, file);
    }
}

static void end_residence(struct policy *policy, struct ranked_file *file)
{
    if (file->standing == STANDING_RANKED)
        ranking_remove(&policy->ranking, file);
    policy->resident_count--;
    policy->resident_bytes -= file->size;
    policy_remember(policy, file);
}

struct ranked_file *policy_add_file(struct policy *policy, uint64_t key)
{
    struct ranked_file *file = g_steal_pointer(&policy->spare);
    if (!file)
        file = g_malloc(sizeof(*file) + policy->notes_size);
    *file = (struct ranked_file){.key = key, .size = 1};
    memset(file->notes, 0, policy->notes_size);
    keymap_add(&policy->files, key, file);
    return file;
}

void policy_make_resident(struct policy *policy, struct ranked_file *file)
{
    file->standing = STANDING_RANKED;
    ranking_add(&policy->ranking, file);
    policy->resident_count++;
    policy->resident_bytes += file->size;
}

void policy_remember(struct policy *policy, struct ranked_file *file)
{
    if (!policy->kind->history_limit) {
        forget(policy, file);
        return;
    }
    file->standing = STANDING_REMEMBERED;
    TAILQ_INSERT_TAIL(&policy->history, file, link);
}

void policy_rerank(struct policy *policy, struct ranked_file *file, struct rank rank)
{
    file->rank = rank;
    rank_changed(policy, file);
}

GPtrArray *policy_residents(const struct policy *policy)
{
    GPtrArray *residents = g_ptr_array_sized_new((guint)policy->resident_count);
    for (size_t i = 0; i < policy->files.capacity; i++) {
        if (is_resident(policy->files.slots[i].value))
            g_ptr_array_add(residents, policy->files.slots[i].value);
    }
    return residents;
}

void policy_reset(struct policy *policy)
{
    for (size_t i = 0; i < policy->files.capacity; i++)
        g_free(policy->files.slots[i].value);
    keymap_clear(&policy->files);
    g_clear_pointer(&policy->spare, g_free);
    ranking_clear(&policy->ranking);
    TAILQ_INIT(&policy->history);
    g_free(policy->state);
    policy->state = g_malloc0(policy->kind->state_size);
    policy->clock = 0;
    policy->resident_count = 0;
    policy->resident_bytes = 0;
    policy->flushing = false;
}

struct policy *policy_new(const struct policy_choice *choice)
{
    assert(choice->kind->admit);
    struct policy *policy = g_new0(struct policy, 1);
    policy->choice = *choice;
    policy->kind = choice->kind;
    policy->notes_size = choice->kind->notes_size * MAX(1, choice->depth);
    policy_reset(policy);
    return policy;
}

void policy_free(struct policy *policy)
{
    if (!policy)
        return;
    policy_reset(policy);
    g_free(policy->state);
    g_free(policy);
}

bool policy_request(struct policy *policy, uint64_t key, uint64_t size, double cost)
{
    /* A miss that led to no admission has left one file too many. */
    trim_history(policy);
    policy->clock++;

    struct ranked_file *file = keymap_find(&policy->files, key);
    if (is_resident(file)) {
        reprice(policy, file, size, cost);
        file->used = policy->clock;
        if (policy->kind->hit) {
            policy->kind->hit(policy, file);
            rank_changed(policy, file);
        }
        return true;
    }
    if (policy->kind->miss) {
        file = recall(policy, file, key);
        policy->kind->miss(policy, file);
        policy_remember(policy, file);
    }
    return false;
}

void policy_admit(struct policy *policy, uint64_t key, uint64_t size, double cost)
{
    struct ranked_file *file = keymap_find(&policy->files, key);
    assert(!is_resident(file) && size > 0);
    file = recall(policy, file, key);
    file->standing = STANDING_REMEMBERED;
    file->size = size;
    file->cost = usable_cost(cost);
    file->used = ++policy->clock;
    policy->kind->admit(policy, file);
    policy_make_resident(policy, file);
    policy->flushing = false;
    trim_history(policy);
}

bool policy_evict(struct policy *policy, bool short_of_room, uint64_t *key)
{
    if (!short_of_room && !policy->flushing)
        return false;
    struct ranked_file *victim = ranking_lowest(&policy->ranking);
    policy->flushing = victim && policy->kind->flushes;
    if (!victim)
        return false;
    if (policy->kind->evict)
        policy->kind->evict(policy, victim);
    *key = victim->key;
    end_residence(policy, victim);

    /* Victims are by nature long untouched, so start to load what the next eviction needs. */
    const struct ranked_file *next = ranking_lowest(&policy->ranking);
    if (next) {
        keymap_prefetch(&policy->files, next->key);
        __builtin_prefetch(&next->standing);
        __builtin_prefetch(TAILQ_NEXT(next, link));
    }
    return true;
}

bool policy_would_trade(struct policy *policy, uint64_t size, double cost)
{
    const struct ranked_file *victim = ranking_lowest(&policy->ranking);
    if (!victim || policy->kind->flushes)
        return false;
    if (!policy->kind->newcomer_value)
        return true;
    double density = usable_cost(cost) / (double)size;
    return victim->rank.value <= policy->kind->newcomer_value(policy, density);
}

void policy_remove(struct policy *policy, uint64_t key)
{
    end_residence(policy, find_resident(policy, key));
}

void policy_update(struct policy *policy, uint64_t key, uint64_t size, double cost)
{
    reprice(policy, find_resident(policy, key), size, cost);
}

void policy_hold(struct policy *policy, uint64_t key, bool held)
{
    struct ranked_file *file = find_resident(policy, key);
    if (held == (file->standing == STANDING_HELD))
        return;
    file->standing = held ? STANDING_HELD : STANDING_RANKED;
    if (held)
        ranking_remove(&policy->ranking, file);
    else
        ranking_add(&policy->ranking, file);
}

double policy_credit(const struct policy *policy, uint64_t key)
{
    return policy->kind->credit ? policy->kind->credit(policy, find_resident(policy, key)) : NAN;
}

bool policy_contains(const struct policy *policy, uint64_t key)
{
    return is_resident(keymap_find(&policy->files, key));
}

/*
 * LRU-K. A file's notes are the times of its last K requests, latest first, and 0 where there was
 * none. Its rank is the oldest of them, so files with fewer than K requests go first.
 */
#include "policy/kind.h"

#include <string.h>

/* Evicted files whose requests are remembered, unless more than this are resident. */
#define HISTORY_FILES 65536

static uint64_t *times_of(struct ranked_file *file)
{
    return (void *)file->notes;
}

static void note_request(struct policy *policy, struct ranked_file *file)
{
    uint64_t *times = times_of(file);
    memmove(times + 1, times, (policy->choice.depth - 1) * sizeof(*times));
    times[0] = policy->clock;
}

static void admit(struct policy *policy, struct ranked_file *file)
{
    file->rank = (struct rank){(double)times_of(file)[policy->choice.depth - 1], file->used};
}

static void hit(struct policy *policy, struct ranked_file *file)
{
    note_request(policy, file);
    admit(policy, file);
}

static size_t history_limit(const struct policy *policy)
{
    return MAX(HISTORY_FILES, policy->resident_count);
}

static double newcomer_value(const struct policy *policy G_GNUC_UNUSED,
                             double density G_GNUC_UNUSED)
{
    return 0;
}

const struct policy_kind policy_lru_k = {
    .name = "lru2",
    .evicts = "the oldest K-th last request (also lru3, lru4, ...)",
    .guarantee = "K*k in paging, for h = k",
    .notes_size = sizeof(uint64_t),
    .admit = admit,
    .hit = hit,
    .miss = note_request,
    .history_limit = history_limit,
    .newcomer_value = newcomer_value,
};

/*
 * Frequency that fades, times cost per byte. Every file's frequency halves in one unit of time, so
 * ranking by the logarithm plus the time of the last request needs no visit to the others.
 */
#include "policy/kind.h"

#include <math.h>

/* Both per resident file. */
#define REQUESTS_PER_HALF_LIFE 4
#define HISTORY_FILES 4

struct frecency {
    double now;
};

struct popularity {
    double frequency;
    double at;
};

static struct popularity *popularity_of(struct ranked_file *file)
{
    return (void *)file->notes;
}

static void note_request(struct policy *policy, struct ranked_file *file)
{
    struct frecency *frecency = policy->state;
    struct popularity *popularity = popularity_of(file);
    frecency->now += 1 / (REQUESTS_PER_HALF_LIFE * (double)MAX(1, policy->resident_count));
    popularity->frequency = popularity->frequency * exp2(popularity->at - frecency->now) + 1;
    popularity->at = frecency->now;
}

static double value_of(struct popularity popularity, double density)
{
    double worth = popularity.frequency * density;
    return worth > 0 ? log2(worth) + popularity.at : -INFINITY;
}

static struct popularity one_request(const struct policy *policy)
{
    const struct frecency *frecency = policy->state;
    return (struct popularity){1, frecency->now};
}

static void admit(struct policy *policy, struct ranked_file *file)
{
    struct popularity *popularity = popularity_of(file);
    /* A file that was written or prefetched has had no request, but is expected to get one. */
    if (value_of(*popularity, 1) < value_of(one_request(policy), 1))
        *popularity = one_request(policy);
    file->rank = (struct rank){value_of(*popularity, policy_density(file)), file->used};
}

static void hit(struct policy *policy, struct ranked_file *file)
{
    note_request(policy, file);
    file->rank = (struct rank){value_of(*popularity_of(file), policy_density(file)), file->used};
}

static void reprice(struct policy *policy G_GNUC_UNUSED, struct ranked_file *file,
                    double old_density G_GNUC_UNUSED)
{
    file->rank.value = value_of(*popularity_of(file), policy_density(file));
}

static size_t history_limit(const struct policy *policy)
{
    return HISTORY_FILES * MAX(1, policy->resident_count);
}

static double newcomer_value(const struct policy *policy, double density)
{
    return value_of(one_request(policy), density);
}

const struct policy_kind policy_frecency = {
    .name = "frecency",
    .evicts = "the lowest recent frequency times cost per byte",
    .state_size = sizeof(struct frecency),
    .notes_size = sizeof(struct popularity),
    .admit = admit,
    .hit = hit,
    .miss = note_request,
    .history_limit = history_limit,
    .reprice = reprice,
    .newcomer_value = newcomer_value,
};

/*
 * Randomised marking. A file's rank is the phase in which it was last marked, so a new phase
 * unmarks all files at once. Its tie is drawn when it is marked, which puts the unmarked files of
 * the next phase in a uniformly random order.
 */
#include "policy/kind.h"
#include "policy/random.h"

struct marking {
    double phase;
    uint64_t draws;
};

static void mark(struct policy *policy, struct ranked_file *file)
{
    struct marking *marking = policy->state;
    uint64_t draw = random_mix(random_mix(policy->choice.seed) + ++marking->draws);
    file->rank = (struct rank){marking->phase, draw};
}

static void hit(struct policy *policy, struct ranked_file *file)
{
    const struct marking *marking = policy->state;
    if (file->rank.value < marking->phase)
        mark(policy, file);
}

static void evict(struct policy *policy, const struct ranked_file *victim)
{
    struct marking *marking = policy->state;
    if (victim->rank.value == marking->phase)
        marking->phase++;
}

const struct policy_kind policy_marking = {
    .name = "marking",
    .evicts = "a random file not requested in this phase",
    .guarantee = "2H(k)-1 expected, in paging",
    .state_size = sizeof(struct marking),
    .admit = mark,
    .hit = hit,
    .evict = evict,
};

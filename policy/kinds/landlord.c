/*
 * LANDLORD (Young, "On-Line File Caching"). A file's rank is level + credit/size, so raising the
 * level charges every file rent in proportion to its size without visiting any.
 */
#include "policy/kind.h"

/* A level this many times a file's credit per byte leaves that credit 20 of a double's 52 bits. */
#define LEVEL_LIMIT 0x1p32

struct landlord {
    double level;
    uint64_t lowered_at; /* the clock when the level was last brought back to 0 */
};

/* A held file goes on paying rent, but never owes any. */
static double credit_per_byte(const struct landlord *landlord, const struct ranked_file *file)
{
    return MAX(0, file->rank.value - landlord->level);
}

/*
 * Brings the level back to 0 before it drowns the credit of `file`. That visits every file, so it
 * waits for as many requests as there are files.
 */
static void guard_precision(struct policy *policy, const struct ranked_file *file)
{
    struct landlord *landlord = policy->state;
    if (file->cost == 0 || landlord->level <= LEVEL_LIMIT * policy_density(file) ||
        policy->clock - landlord->lowered_at < policy->resident_count)
        return;

    g_autoptr(GPtrArray) residents = policy_residents(policy);
    for (guint i = 0; i < residents->len; i++) {
        struct ranked_file *other = residents->pdata[i];
        struct rank lowered = {credit_per_byte(landlord, other), other->rank.tie};
        policy_rerank(policy, other, lowered);
    }
    *landlord = (struct landlord){.lowered_at = policy->clock};
}

static double newcomer_value(const struct policy *policy, double density)
{
    const struct landlord *landlord = policy->state;
    return landlord->level + density;
}

static void admit(struct policy *policy, struct ranked_file *file)
{
    guard_precision(policy, file);
    file->rank = (struct rank){newcomer_value(policy, policy_density(file)), file->used};
}

static void hit(struct policy *policy, struct ranked_file *file)
{
    double refresh = policy->choice.refresh;
    if (refresh == 0)
        return;
    guard_precision(policy, file);
    double full = policy_density(file);
    double lacking = full - credit_per_byte(policy->state, file);
    file->rank = (struct rank){newcomer_value(policy, full - (1 - refresh) * lacking), file->used};
}

static void evict(struct policy *policy, const struct ranked_file *victim)
{
    struct landlord *landlord = policy->state;
    landlord->level = MAX(landlord->level, victim->rank.value);
}

static void reprice(struct policy *policy, struct ranked_file *file, double old_density)
{
    double share = old_density > 0 ? credit_per_byte(policy->state, file) / old_density : 1;
    file->rank.value = newcomer_value(policy, MIN(1, share) * policy_density(file));
}

static double credit(const struct policy *policy, const struct ranked_file *file)
{
    return MIN(file->cost, credit_per_byte(policy->state, file) * (double)file->size);
}

const struct policy_kind policy_landlord = {
    .name = "landlord",
    .alias = "greedydual",
    .evicts = "the first to run out of credit; a hit renews it",
    .guarantee = "k/(k-h+1) for any sizes and costs",
    .state_size = sizeof(struct landlord),
    .admit = admit,
    .hit = hit,
    .evict = evict,
    .reprice = reprice,
    .newcomer_value = newcomer_value,
    .credit = credit,
};

const struct policy_kind policy_balance = {
    .name = "balance",
    .evicts = "as landlord, but a hit renews nothing",
    .guarantee = "k/(k-h+1) for any sizes and costs",
    .state_size = sizeof(struct landlord),
    .admit = admit,
    .evict = evict,
    .reprice = reprice,
    .newcomer_value = newcomer_value,
    .credit = credit,
};

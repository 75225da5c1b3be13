#include "policy/contest.h"

#include "policy/model.h"
#include "policy/random.h"
#include "policy/table.h"

/*
 * The verdict is Page's CUSUM test. After each round a shadow adds to its lead what it cost less
 * than the leader, and a lead never falls below 0, so the distant past does not count.
 */
#define ROUND_REQUESTS 16

/* A lead is clear because this share of the leader's cost is taken off it in each round. */
#define HANDICAP 0.01

/*
 * It has lasted once it is worth so many typical misses: a number that chance seldom reaches, and a
 * share of the resident files, because a switch visits them all.
 */
#define LEAD_MISSES 24
#define LEAD_MISSES_PER_FILE 0.03

/* The typical miss is the mean of about so many of the leader's latest. */
#define TYPICAL_MISSES 256

struct shadow {
    struct model model;
    struct tally tally;
    double round_cost;
    double lead;
    bool follows;   /* this is the shadow of `auto` itself */
    bool inherited; /* it joined late, and its tally began as another's */
};

struct contest {
    GArray *shadows; /* the table's policies in its order, then perhaps a deeper LRU-K */
    guint table_length;
    guint leader;
    uint64_t requests;
    unsigned round_requests;
    double typical_miss;
    unsigned typical_count;
    size_t file_limit;
    uint64_t floor; /* 0, or a power of two */
    bool sampled;
};

static struct shadow *shadow_at(const struct contest *contest, guint index)
{
    return &g_array_index(contest->shadows, struct shadow, index);
}

static void clear_shadow(void *shadow)
{
    model_clear(&((struct shadow *)shadow)->model);
}

struct contest *contest_new(uint64_t budget, const struct policy_choice *chosen, size_t file_limit)
{
    struct contest *contest = g_new0(struct contest, 1);
    contest->file_limit = file_limit;
    contest->shadows = g_array_new(FALSE, FALSE, sizeof(struct shadow));
    g_array_set_clear_func(contest->shadows, clear_shadow);
    for (const struct policy_kind *const *kind = policy_table; *kind; kind++) {
        if ((*kind)->replay_only)
            continue;
        struct shadow shadow = {.follows = *kind == &policy_auto};
        struct policy_choice choice =
            policy_default_choice(shadow.follows ? policy_table[0] : *kind);
        model_init(&shadow.model, &choice, budget);
        g_array_append_val(contest->shadows, shadow);
    }
    contest->table_length = contest->shadows->len;
    contest_reconfigure(contest, budget, chosen);
    return contest;
}

void contest_free(struct contest *contest)
{
    if (!contest)
        return;
    g_array_unref(contest->shadows);
    g_free(contest);
}

const struct policy_choice *contest_leader(const struct contest *contest)
{
    return &shadow_at(contest, contest->leader)->model.policy->choice;
}

GBytes *contest_save_leader(const struct contest *contest)
{
    return policy_save(shadow_at(contest, contest->leader)->model.policy);
}

static void set_leader(struct contest *contest, guint leader)
{
    contest->leader = leader;
    g_autoptr(GBytes) advice = contest_save_leader(contest);
    for (guint i = 0; i < contest->shadows->len; i++) {
        struct shadow *shadow = shadow_at(contest, i);
        shadow->lead = 0;
        if (shadow->follows)
            model_switch(&shadow->model, contest_leader(contest), advice);
    }
}

static void end_round(struct contest *contest)
{
    const struct shadow *leader = shadow_at(contest, contest->leader);
    double to_beat = (1 - HANDICAP) * leader->round_cost;
    double files = (double)leader->model.policy->resident_count;
    double best_lead = contest->typical_miss * (LEAD_MISSES + LEAD_MISSES_PER_FILE * files);
    guint best = contest->leader;

    /* A deeper LRU-K does not compete, so that `auto` is the same in every mount and in replay. */
    for (guint i = 0; i < contest->table_length; i++) {
        struct shadow *shadow = shadow_at(contest, i);
        shadow->lead = MAX(0, shadow->lead + to_beat - shadow->round_cost);
        shadow->round_cost = 0;
        if (!shadow->follows && shadow->lead > best_lead) {
            best_lead = shadow->lead;
            best = i;
        }
    }
    contest->round_requests = 0;
    if (best != contest->leader)
        set_leader(contest, best);
}

static void note_leaders_miss(struct contest *contest, double cost)
{
    contest->typical_count = MIN(TYPICAL_MISSES, contest->typical_count + 1);
    contest->typical_miss += (cost - contest->typical_miss) / contest->typical_count;
}

/* How many files this one stands for, or 0 if it is not in the sample. */
static uint64_t weight_of(const struct contest *contest, uint64_t key, uint64_t size)
{
    /* Each doubling has a coin of its own, so a file that is already doubled can be drawn again. */
    uint64_t coins = key;
    coins = random_next(&coins);
    uint64_t weight = 1;
    for (; size * weight < contest->floor; weight *= 2) {
        if (coins >> __builtin_clzll(size * weight) & 1)
            return 0;
    }
    return weight;
}

static void thin_out(const struct contest *contest, struct model *model)
{
    g_autoptr(GPtrArray) residents = policy_residents(model->policy);
    for (guint i = 0; i < residents->len; i++) {
        const struct ranked_file *file = residents->pdata[i];
        uint64_t weight = weight_of(contest, file->key, file->size);
        if (weight)
            policy_update(model->policy, file->key, weight * file->size,
                          (double)weight * file->cost);
        else
            policy_remove(model->policy, file->key);
    }
    model_set_budget(model, model->budget);
}

/* The lowest floor that leaves out some of the model's files. */
static uint64_t next_floor(const struct contest *contest, const struct model *model)
{
    g_autoptr(GPtrArray) residents = policy_residents(model->policy);
    uint64_t smallest = UINT64_MAX / 2;
    for (guint i = 0; i < residents->len; i++)
        smallest = MIN(smallest, ((const struct ranked_file *)residents->pdata[i])->size);
    uint64_t floor = MAX(2, 2 * contest->floor);
    while (floor <= smallest)
        floor *= 2;
    return floor;
}

static void keep_within_limit(struct contest *contest, const struct model *model)
{
    while (model->policy->resident_count > contest->file_limit) {
        contest->floor = next_floor(contest, model);
        contest->sampled = true;
        for (guint i = 0; i < contest->shadows->len; i++)
            thin_out(contest, &shadow_at(contest, i)->model);
    }
}

/* Returns whether the file is in the sample. */
static bool feed(struct contest *contest, uint64_t key, uint64_t size, double cost, bool counted)
{
    uint64_t weight = weight_of(contest, key, size);
    if (!weight)
        return false;
    double weighted_cost = (double)weight * cost;
    for (guint i = 0; i < contest->shadows->len; i++) {
        struct shadow *shadow = shadow_at(contest, i);
        if (!model_request(&shadow->model, key, weight * size, weighted_cost) && counted) {
            tally_add(&shadow->tally, weight, size, cost);
            shadow->round_cost += weighted_cost;
            if (i == contest->leader)
                note_leaders_miss(contest, weighted_cost);
        }
    }
    for (guint i = 0; i < contest->shadows->len; i++)
        keep_within_limit(contest, &shadow_at(contest, i)->model);
    return true;
}

void contest_preload(struct contest *contest, uint64_t key, uint64_t size, double cost)
{
    feed(contest, key, size, cost, false);
}

void contest_request(struct contest *contest, uint64_t key, uint64_t size, double cost)
{
    contest->requests++;
    if (feed(contest, key, size, cost, true) && ++contest->round_requests == ROUND_REQUESTS)
        end_round(contest);
}

/* An LRU-K that has no shadow yet takes over the files and the tally of LRU-2. */
static void add_lru_k(struct contest *contest, const struct policy_choice *chosen)
{
    struct shadow joiner = {.inherited = contest->requests > 0};
    const struct shadow *source = NULL;
    for (guint i = 0; i < contest->shadows->len; i++) {
        const struct shadow *shadow = shadow_at(contest, i);
        const struct policy_choice *choice = &shadow->model.policy->choice;
        if (shadow->follows || choice->kind != &policy_lru_k)
            continue;
        if (choice->depth == chosen->depth)
            return;
        if (!source)
            source = shadow;
    }
    g_assert(source);
    joiner.tally = source->tally;
    joiner.model.policy = policy_succeed(source->model.policy, chosen, NULL);
    g_array_set_size(contest->shadows, contest->table_length);
    g_array_append_val(contest->shadows, joiner);
}

void contest_reconfigure(struct contest *contest, uint64_t budget,
                         const struct policy_choice *chosen)
{
    /* A smaller budget holds fewer files, so it can afford a finer sample, and needs one. */
    while (contest->floor > budget / contest->file_limit * 2)
        contest->floor /= 2;
    if (chosen->kind == &policy_lru_k)
        add_lru_k(contest, chosen);
    for (guint i = 0; i < contest->shadows->len; i++) {
        struct model *model = &shadow_at(contest, i)->model;
        model->policy->choice.refresh = chosen->refresh;
        model->policy->choice.seed = chosen->seed;
        model_set_budget(model, budget);
    }
}

void contest_report(const struct contest *contest, GArray *rows)
{
    for (guint i = 0; i < contest->shadows->len; i++) {
        const struct shadow *shadow = shadow_at(contest, i);
        struct shadow_row row = {
            .cache_size = shadow->model.budget,
            .requests = contest->requests,
            .misses = MIN(shadow->tally.misses, contest->requests),
            .miss_bytes = shadow->tally.miss_bytes,
            .cost = shadow->tally.cost,
            .approximate = contest->sampled || shadow->inherited,
        };
        if (shadow->follows)
            g_strlcpy(row.policy, policy_auto.name, sizeof(row.policy));
        else
            policy_name(&shadow->model.policy->choice, row.policy);
        g_array_append_val(rows, row);
    }
}

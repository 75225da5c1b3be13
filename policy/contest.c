#include "policy/contest.h"

#include "policy/model.h"
#include "policy/random.h"
#include "policy/table.h"

#include <string.h>

/*
 * The standings are judged in rounds. A cache shows a policy's worth only as it turns over, so a
 * round has as many requests as the leader has files, but enough to rise above chance.
 */
#define SHORTEST_ROUND 128

/* The weight of a round's cost one round later: a half-life of about four rounds. */
#define FADING 0.85

/* A lead is clear if the challenger costs at most this share, and lasting after so many rounds. */
#define CLEAR_LEAD 0.96
#define LASTING_ROUNDS 3

struct shadow {
    struct model model;
    struct tally tally;
    double recent_cost;
    unsigned rounds_ahead;
    bool follows;   /* this is the shadow of `auto` itself */
    bool inherited; /* it joined late, and its tally began as another's */
};

struct contest {
    GArray *shadows; /* the table's policies in its order, then perhaps a deeper LRU-K */
    guint table_length;
    guint leader;
    uint64_t requests;
    uint64_t round_requests;
    size_t file_limit;
    uint64_t floor; /* 0 until sampling begins */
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

static void set_leader(struct contest *contest, guint leader)
{
    contest->leader = leader;
    for (guint i = 0; i < contest->shadows->len; i++) {
        struct shadow *shadow = shadow_at(contest, i);
        shadow->rounds_ahead = 0;
        if (shadow->follows)
            model_take_over(&shadow->model, contest_leader(contest), shadow->model.policy);
    }
}

static void end_round(struct contest *contest)
{
    double to_beat = CLEAR_LEAD * shadow_at(contest, contest->leader)->recent_cost;
    guint best = contest->leader;

    /* A deeper LRU-K does not compete, so that `auto` acts the same in every mount and in replay.
     */
    for (guint i = 0; i < contest->table_length; i++) {
        struct shadow *shadow = shadow_at(contest, i);
        bool ahead = !shadow->follows && shadow->recent_cost < to_beat;
        shadow->rounds_ahead = ahead ? shadow->rounds_ahead + 1 : 0;
        if (shadow->rounds_ahead >= LASTING_ROUNDS &&
            shadow->recent_cost < shadow_at(contest, best)->recent_cost)
            best = i;
    }
    for (guint i = 0; i < contest->table_length; i++)
        shadow_at(contest, i)->recent_cost *= FADING;
    contest->round_requests = 0;
    if (best != contest->leader)
        set_leader(contest, best);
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

static void keep_within_limit(struct contest *contest, const struct model *model)
{
    while (model->policy->resident_count > contest->file_limit) {
        contest->floor = MAX(2, 2 * contest->floor);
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
            shadow->recent_cost += weighted_cost;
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
    if (!feed(contest, key, size, cost, true))
        return;
    size_t files = shadow_at(contest, contest->leader)->model.policy->resident_count;
    if (++contest->round_requests >= MAX(SHORTEST_ROUND, files))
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
    model_take_over(&joiner.model, chosen, source->model.policy);
    g_array_set_size(contest->shadows, contest->table_length);
    g_array_append_val(contest->shadows, joiner);
}

void contest_reconfigure(struct contest *contest, uint64_t budget,
                         const struct policy_choice *chosen)
{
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
            .approximate = contest->floor > 0 || shadow->inherited,
        };
        if (shadow->follows)
            g_strlcpy(row.policy, policy_auto.name, sizeof(row.policy));
        else
            policy_name(&shadow->model.policy->choice, row.policy);
        g_array_append_val(rows, row);
    }
}

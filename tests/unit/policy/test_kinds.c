/* Each policy against its definition, carried out slowly with arrays. */
#include "tests/unit/policy/support.h"

#include <math.h>

#define FILES 60
#define BUDGET 40
#define DEPTH 3

struct plain_file {
    bool resident;
    uint64_t size;
    double cost;
    double admitted;
    double count;
    double requests[DEPTH]; /* latest first */
    double frequency, at;
};

struct plain_cache {
    const char *name;
    struct plain_file files[FILES];
    uint64_t used;
    int residents;
    double now, fading_clock;
    GQueue evicted;
};

static bool is(const struct plain_cache *cache, const char *name)
{
    return strcmp(cache->name, name) == 0;
}

static double worth(const struct plain_cache *cache, const struct plain_file *file)
{
    if (is(cache, "fifo"))
        return file->admitted;
    if (is(cache, "lfu"))
        return file->count;
    if (is(cache, "frecency"))
        return log2(file->frequency * (file->cost / (double)file->size)) + file->at;
    return file->requests[is(cache, "lru3") ? 2 : is(cache, "lru2")];
}

static void evict_one(struct plain_cache *cache)
{
    struct plain_file *victim = NULL;
    for (struct plain_file *file = cache->files; file < cache->files + FILES; file++) {
        if (file->resident && (!victim || worth(cache, file) < worth(cache, victim) ||
                               (worth(cache, file) == worth(cache, victim) &&
                                file->requests[0] < victim->requests[0])))
            victim = file;
    }
    g_assert(victim);
    victim->resident = false;
    cache->used -= victim->size;
    cache->residents--;
    g_queue_push_tail(&cache->evicted, victim);
}

static bool plain_request(struct plain_cache *cache, struct plain_file *file)
{
    memmove(file->requests + 1, file->requests, (DEPTH - 1) * sizeof(double));
    file->requests[0] = ++cache->now;
    file->count++;
    cache->fading_clock += 1.0 / (4 * MAX(1, cache->residents));
    file->frequency = file->frequency * exp2(file->at - cache->fading_clock) + 1;
    file->at = cache->fading_clock;
    if (file->resident)
        return true;

    g_queue_remove(&cache->evicted, file);
    bool flush = is(cache, "fwf") && cache->used + file->size > BUDGET;
    while (cache->used + file->size > BUDGET || (flush && cache->residents > 0))
        evict_one(cache);
    file->resident = true;
    file->admitted = cache->now;
    file->count = 1;
    cache->used += file->size;
    cache->residents++;
    while ((int)cache->evicted.length > 4 * cache->residents)
        ((struct plain_file *)g_queue_pop_head(&cache->evicted))->frequency = 0;
    return false;
}

START_TEST(policies_follow_their_definitions)
{
    static const char *const names[] = {"lru", "lru2", "lru3", "fifo", "fwf", "lfu", "frecency"};
    for (uint64_t seed = 0; seed < 5 * G_N_ELEMENTS(names); seed++) {
        struct plain_cache cache = {.name = names[seed % G_N_ELEMENTS(names)]};
        uint64_t random = seed;
        for (int key = 0; key < FILES; key++) {
            cache.files[key].size = 1 + random_below(&random, 12);
            cache.files[key].cost = random_share(&random);
        }
        struct model model = {policy_named(cache.name), BUDGET};
        for (int step = 0; step < 2000; step++) {
            uint64_t key = random_below(&random, 1 + random_below(&random, FILES));
            struct plain_file *file = &cache.files[key];
            if (model_request(&model, key, file->size, file->cost) != plain_request(&cache, file))
                ck_abort_msg("%s differs at step %d of seed %d", cache.name, step, (int)seed);
        }
        model_clear(&model);
        g_queue_clear(&cache.evicted);
    }
}

START_TEST(a_file_larger_than_the_cache_evicts_nothing)
{
    struct model model = {policy_named(online_policies[_i]), 10};
    model_request(&model, 1, 10, 1);
    ck_assert(!model_request(&model, 2, 11, 1000));
    ck_assert(!model_request(&model, 2, 11, 1000));
    ck_assert(model_request(&model, 1, 10, 1));
    model_clear(&model);
}

START_TEST(lru_k_remembers_65536_evicted_files)
{
    struct model model = {policy_named("lru2"), 2};
    for (uint64_t key = 0; key < 65536 + 2; key++)
        model_request(&model, key, 1, 1);
    ck_assert(!model_request(&model, 0, 1, 1));
    for (uint64_t key = 100000; key < 100010; key++)
        model_request(&model, key, 1, 1);
    ck_assert(model_request(&model, 0, 1, 1));
    model_clear(&model);
}

START_TEST(marking_evicts_any_unmarked_file_alike_and_no_marked_one)
{
    int evictions[4] = {0};
    struct policy_choice choice = choice_of("marking");
    for (choice.seed = 0; choice.seed < 1200; choice.seed++) {
        struct model model;
        model_init(&model, &choice, 4);
        for (uint64_t key = 0; key <= 4; key++)
            model_request(&model, key, 1, 1);
        uint64_t marked = policy_contains(model.policy, 0) ? 0 : 1;
        for (uint64_t key = 0; key < 4; key++)
            evictions[key] += !policy_contains(model.policy, key);
        model_request(&model, marked, 1, 1);
        model_request(&model, 5, 1, 1);
        model_request(&model, 6, 1, 1);
        g_assert(policy_contains(model.policy, marked) && policy_contains(model.policy, 4) &&
                 policy_contains(model.policy, 5));
        model_clear(&model);
    }
    /* Four standard deviations. */
    for (int key = 0; key < 4; key++)
        ck_assert_int_le(abs(evictions[key] - 300), 60);
}

START_TEST(marking_meets_its_guarantee_on_a_loop)
{
    struct workload_settings settings = workload_defaults();
    settings.requests = 20000;
    settings.files = 21;
    g_autoptr(request_trace) trace = trace_of_workload("loop", &settings);
    double harmonic = 0;
    for (int i = 1; i <= 20; i++)
        harmonic += 1.0 / i;
    ck_assert_double_le(misses_of(trace, "marking", 20),
                        (2 * harmonic - 1) * misses_of(trace, "lfd", 20));
    ck_assert_double_eq(misses_of(trace, "lru", 20), 20000);
}

START_TEST(the_bound_takes_the_best_intervals_and_the_last_in_part)
{
    /* Of the space 4 x 4, keeping b takes 6 and saves 9, and keeping a takes 20 and saves 4. */
    g_autoptr(request_trace) trace = trace_new();
    for (int i = 0; i < 2; i++) {
        trace_add(trace, 'a', 10, 4);
        trace_add(trace, 'b', 3, 9);
    }
    trace_finish(trace);
    ck_assert_double_eq(tally_of(trace, "bound", 4).cost, 26 - 9 - 4 * 10.0 / 20);
    ck_assert_double_eq(tally_of(trace, "bound", 13).cost, 13);
}

Suite *unit_suite(void)
{
    const TTest *tests[] = {
        policies_follow_their_definitions,
        lru_k_remembers_65536_evicted_files,
        marking_evicts_any_unmarked_file_alike_and_no_marked_one,
        marking_meets_its_guarantee_on_a_loop,
        the_bound_takes_the_best_intervals_and_the_last_in_part,
        NULL,
    };
    const TTest *for_each_policy[] = {a_file_larger_than_the_cache_evicts_nothing, NULL};
    return suite_of("kinds", tests, for_each_policy);
}

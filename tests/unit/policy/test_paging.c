/*
 * Results on paging: Young on the diffuse adversary, Becchetti's "Modeling Locality", and Boyar,
 * Ehmsen, Kohrt and Larsen on LRU-K. Their ratios leave out the k misses that fill the cache.
 */
#include "tests/unit/policy/support.h"

#include <math.h>

static struct workload_settings aimed_at(uint64_t k)
{
    struct workload_settings settings = workload_defaults();
    settings.requests = 20000;
    settings.cache_size = k;
    return settings;
}

static double evictions_of(const struct trace *trace, const char *policy, uint64_t k)
{
    return misses_of(trace, policy, k) - (double)k;
}

static double ratio_of(const struct trace *trace, const char *policy, uint64_t k)
{
    double optimum = evictions_of(trace, "lfd", k);
    ck_assert_double_ge(optimum, 20);
    return evictions_of(trace, policy, k) / optimum;
}

/* Requests, after the first phase, for files that neither this phase nor the last has seen. */
static double new_requests(const struct trace *trace, uint64_t k)
{
    g_autofree uint64_t *seen_in = g_new0(uint64_t, trace->file_count);
    uint64_t phase = 1;
    uint64_t distinct = 0;
    double count = 0;
    for (size_t i = 0; i < trace->length; i++) {
        uint64_t *seen = &seen_in[trace->requests[i].file];
        if (*seen == phase)
            continue;
        if (distinct++ == k) {
            phase++;
            distinct = 1;
        }
        count += phase > 1 && *seen != phase - 1;
        *seen = phase;
    }
    return count;
}

START_TEST(diffuse_lemma_1_the_optimum_is_near_the_new_requests)
{
    struct workload_settings settings = aimed_at(10);
    settings.requests = 3000;
    settings.files = 40;
    settings.epsilon = 0.07;
    settings.deviation = 5;
    for (const struct workload *workload = workload_table; workload->name; workload++) {
        g_autoptr(request_trace) trace = trace_of_workload(workload->name, &settings);
        ck_assert_double_ge(evictions_of(trace, "lfd", 10), new_requests(trace, 10) / 2);
        ck_assert_double_le(evictions_of(trace, "lfd", 10), new_requests(trace, 10));
    }
}

START_TEST(diffuse_theorem_1_bounds_lru_from_both_sides)
{
    static const double epsilons[] = {1.0 / 30, 1.0 / 20, 1.0 / 17, 1.0 / 16, 0.1, 0.25, 1};
    struct workload_settings settings = aimed_at(16);
    for (size_t i = 0; i < G_N_ELEMENTS(epsilons); i++) {
        settings.epsilon = epsilons[i];
        g_autoptr(request_trace) trace = trace_of_workload("diffuse", &settings);
        double phi = 1;
        for (int j = 1; j < 16; j++)
            phi += 1 / MAX(1 / epsilons[i] - j, 1);
        ck_assert_double_ge(ratio_of(trace, "lru", 16), phi - 1);
        ck_assert_double_le(ratio_of(trace, "lru", 16), 2 * phi);
    }
}

START_TEST(diffuse_lemma_4_fifo_and_fwf_reach_k)
{
    for (uint64_t k = 2; k <= 8; k *= 2) {
        struct workload_settings settings = aimed_at(k);
        g_autoptr(request_trace) trace = trace_of_workload("diffuse-fifo", &settings);
        double reached = (double)k * evictions_of(trace, "lfd", k);
        ck_assert_double_eq_tol(evictions_of(trace, "fifo", k), reached, (double)k);
        ck_assert_double_eq_tol(evictions_of(trace, "fwf", k), reached, (double)k);
        if (k == 8)
            ck_assert_double_lt(ratio_of(trace, "lru", k), (double)k / 2);
    }
}

START_TEST(locality_keeps_lru_near_the_optimum)
{
    const uint64_t k = 50;
    struct workload_settings settings = aimed_at(k);
    for (settings.files = 4 * k; settings.files <= 16 * k; settings.files *= 4) {
        g_autoptr(request_trace) concave = trace_of_workload("concave", &settings);
        ck_assert_double_le(ratio_of(concave, "lru", k), 6);
        for (int halves = 1; halves <= 4; halves++) {
            settings.skew = halves / 2.0;
            g_autoptr(request_trace) convex = trace_of_workload("convex", &settings);
            ck_assert_double_le(ratio_of(convex, "lru", k), 22);
        }
    }
}

static void measure_ages(const struct trace *trace, double *mean, double *deviation)
{
    GQueue pages = G_QUEUE_INIT;
    double count = 0;
    double sum = 0;
    double squares = 0;
    for (size_t i = 0; i < trace->length; i++) {
        void *page = GUINT_TO_POINTER(trace->requests[i].file);
        double age = 1 + g_queue_index(&pages, page);
        count += g_queue_remove(&pages, page);
        g_queue_push_head(&pages, page);
        sum += age;
        squares += age * age;
    }
    g_queue_clear(&pages);
    *mean = sum / count;
    *deviation = sqrt(squares / count - *mean * *mean);
}

START_TEST(concentrated_ages_keep_lru_near_the_optimum)
{
    const uint64_t k = 40;
    struct workload_settings settings = aimed_at(k);
    for (int tau = 8; tau <= 18; tau += 5) {
        settings.deviation = tau;
        g_autoptr(request_trace) trace = trace_of_workload("concentrated", &settings);
        double mean = 0;
        double deviation = 0;
        measure_ages(trace, &mean, &deviation);
        ck_assert_double_le(mean, (double)k / 2);
        ck_assert_double_eq_tol(deviation, tau, 0.1 * tau);
        ck_assert_double_le(ratio_of(trace, "lru", k), 8.0 * tau * tau / (double)k + 2);
    }
}

START_TEST(locality_theorem_6_separates_fwf_from_lru)
{
    static const double alphas[] = {0.003, 0.02, 0.2};
    const double k = 32;
    struct workload_settings settings = aimed_at(32);
    for (size_t i = 0; i < G_N_ELEMENTS(alphas); i++) {
        settings.alpha = alphas[i];
        g_autoptr(request_trace) trace = trace_of_workload("locality", &settings);
        ck_assert_double_gt(ratio_of(trace, "fwf", 32), k / (2 * ((k - 1) * alphas[i] + 1)));
        ck_assert_double_le(ratio_of(trace, "lru", 32), 2 * alphas[i] * k + 2);
    }
}

/* The misses among the requests from `start` on. */
static uint64_t misses_from(const struct trace *trace, const char *policy, uint64_t k, size_t start)
{
    struct trace before = *trace;
    before.length = start;
    return tally_of(trace, policy, k).misses - tally_of(&before, policy, k).misses;
}

START_TEST(lru_k_is_neither_marking_nor_conservative)
{
    const uint64_t k = 5;
    struct workload_settings settings = aimed_at(k);
    for (settings.depth = 2; settings.depth <= 4; settings.depth++) {
        g_autofree char *name = g_strdup_printf("lru%d", (int)settings.depth);
        settings.requests = settings.depth * (k + 1) + 4;
        g_autoptr(request_trace) trace = trace_of_workload("lruk-lapse", &settings);

        /* The last two requests are for files that their phase has marked. */
        ck_assert_uint_eq(misses_from(trace, name, k, trace->length - 2), 2);
        ck_assert_uint_eq(misses_from(trace, "lru", k, trace->length - 2), 0);

        /* From the fourth file on, only k files are requested. */
        ck_assert_uint_gt(misses_from(trace, name, k, 3 * settings.depth), k);
        ck_assert_uint_le(misses_from(trace, "lru", k, 3 * settings.depth), k);
    }
}

START_TEST(lru_k_lemma_1_costs_depth_times_k)
{
    for (uint64_t k = 2; k <= 7; k++) {
        struct workload_settings settings = aimed_at(k);
        for (settings.depth = 2; settings.depth <= 4; settings.depth++) {
            g_autofree char *name = g_strdup_printf("lru%d", (int)settings.depth);
            settings.requests = 50 * (2 * settings.depth * k);
            g_autoptr(request_trace) trace = trace_of_workload("lruk-worst", &settings);
            ck_assert_double_eq(ratio_of(trace, name, k), (double)(settings.depth * k));
        }
    }
}

START_TEST(lru_k_lemma_7_lru_faults_more_by_half_of_k_plus_one)
{
    for (uint64_t k = 2; k <= 20; k += 3) {
        struct workload_settings settings = aimed_at(k);
        g_autoptr(request_trace) trace = trace_of_workload("lruk-best", &settings);
        double expected = 2 * misses_of(trace, "lru", k) / (double)(k + 1);
        ck_assert_double_eq_tol(misses_of(trace, "lru2", k), expected, 2 * (double)k);
    }
}

struct worst {
    uint64_t k;
    struct policy_choice lru, lru2;
    double lru_misses, lru2_misses;
};

/* Tries every distinct order of the letters from `at` on. */
static void try_orders(char *letters, size_t at, struct worst *worst)
{
    if (!letters[at]) {
        g_autoptr(request_trace) trace = trace_of_letters(letters);
        worst->lru_misses =
            fmax(worst->lru_misses, replay(trace, &worst->lru, worst->k, NULL).cost);
        worst->lru2_misses =
            fmax(worst->lru2_misses, replay(trace, &worst->lru2, worst->k, NULL).cost);
    }
    char first = letters[at];
    for (size_t i = at; letters[i]; i++) {
        if (i > at && memchr(letters + at, letters[i], i - at))
            continue;
        letters[at] = letters[i];
        letters[i] = first;
        try_orders(letters, at + 1, worst);
        letters[i] = letters[at];
        letters[at] = first;
    }
}

START_TEST(lru_k_lemma_6_the_worst_order_is_no_worse_than_for_lru)
{
    static const char *const contents[] = {"aaabbbccc", "aaaaabbcc", "aaaabbbbc",
                                           "aabbccdd",  "aaaabbcd",  "aaabcde"};
    for (size_t i = 0; i < G_N_ELEMENTS(contents); i++) {
        for (uint64_t k = 2; k <= 3; k++) {
            g_autofree char *letters = g_strdup(contents[i]);
            struct worst worst = {.k = k, .lru = choice_of("lru"), .lru2 = choice_of("lru2")};
            try_orders(letters, 0, &worst);
            ck_assert_double_ge(worst.lru2_misses, 3);
            ck_assert_double_ge(worst.lru_misses, worst.lru2_misses - (double)k);
        }
    }
}

Suite *unit_suite(void)
{
    const TTest *tests[] = {
        diffuse_lemma_1_the_optimum_is_near_the_new_requests,
        diffuse_theorem_1_bounds_lru_from_both_sides,
        diffuse_lemma_4_fifo_and_fwf_reach_k,
        locality_keeps_lru_near_the_optimum,
        concentrated_ages_keep_lru_near_the_optimum,
        locality_theorem_6_separates_fwf_from_lru,
        lru_k_is_neither_marking_nor_conservative,
        lru_k_lemma_1_costs_depth_times_k,
        lru_k_lemma_7_lru_faults_more_by_half_of_k_plus_one,
        lru_k_lemma_6_the_worst_order_is_no_worse_than_for_lru,
        NULL,
    };
    return suite_of("paging", tests, NULL);
}

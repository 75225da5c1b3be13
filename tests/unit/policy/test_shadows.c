/* Shadows, and the `auto` that follows them. */
#include "policy/contest.h"
#include "tests/unit/policy/support.h"

#include <math.h>

#define MIB (UINT64_C(1) << 20)

static struct trace *mixed_trace(uint64_t requests, uint64_t files)
{
    struct workload_settings settings = workload_defaults();
    settings.requests = requests;
    settings.files = files;
    settings.sizes = (struct workload_range){4096, MIB};
    settings.costs = (struct workload_range){0.03, 0.3};
    return trace_of_workload("zipf", &settings);
}

static struct shadows *shadows_named(uint64_t budget, const char *chosen)
{
    struct policy_choice choice = choice_of(chosen);
    return shadows_new(budget, &choice);
}

static void feed(struct shadows *shadows, const struct trace *trace)
{
    for (const struct trace_request *at = trace->requests; at < trace->requests + trace->length;
         at++)
        shadows_request(shadows, at->file, at->bytes, at->cost);
}

static struct shadow_row row_of(const struct shadows *shadows, const char *policy)
{
    g_autoptr(GArray) rows = shadows_report(shadows, false);
    for (guint i = 0; i < rows->len; i++) {
        if (strcmp(g_array_index(rows, struct shadow_row, i).policy, policy) == 0)
            return g_array_index(rows, struct shadow_row, i);
    }
    ck_abort_msg("no row for %s", policy);
    return (struct shadow_row){0};
}

START_TEST(every_shadow_equals_its_replay)
{
    g_autoptr(request_trace) trace = mixed_trace(3000, 300);
    struct shadows *shadows = shadows_named(4 * MIB, "lru3");
    feed(shadows, trace);
    g_autoptr(GArray) rows = shadows_report(shadows, true);
    ck_assert_uint_eq(rows->len, (size_t)5 * (ONLINE_COUNT + 1));
    ck_assert_uint_eq(g_array_index(rows, struct shadow_row, 0).cache_size, MIB);
    ck_assert_uint_eq(g_array_index(rows, struct shadow_row, rows->len - 1).cache_size, 16 * MIB);
    for (guint i = 0; i < rows->len; i++) {
        const struct shadow_row *row = &g_array_index(rows, struct shadow_row, i);
        struct tally replayed = tally_of(trace, row->policy, row->cache_size);
        ck_assert_uint_eq(row->requests, trace->length);
        ck_assert_uint_eq(row->misses, replayed.misses);
        ck_assert_uint_eq(row->miss_bytes, replayed.miss_bytes);
        ck_assert_double_eq(row->cost, replayed.cost);
        ck_assert(!row->approximate);
    }
    shadows_free(shadows);
}

START_TEST(preloaded_files_hit_and_resized_ones_make_room)
{
    struct shadows *shadows = shadows_named(10, "lru");
    shadows_preload(shadows, 1, 4, 1);
    shadows_preload(shadows, 2, 4, 1);
    shadows_request(shadows, 1, 8, 1);
    ck_assert_uint_eq(row_of(shadows, "fifo").misses, 0);
    shadows_request(shadows, 2, 2, 1);
    shadows_request(shadows, 1, 11, 1);
    shadows_request(shadows, 2, 2, 1);
    ck_assert_uint_eq(row_of(shadows, "fifo").requests, 4);
    ck_assert_uint_eq(row_of(shadows, "fifo").miss_bytes, 2 + 11);
    shadows_free(shadows);
}

START_TEST(counts_go_on_after_a_change)
{
    struct shadows *shadows = shadows_named(3, "lru");
    g_autoptr(request_trace) trace = trace_of_letters("abc");
    feed(shadows, trace);
    struct policy_choice deeper = choice_of("lru4");
    shadows_reconfigure(shadows, 2, &deeper);
    shadows_request(shadows, 2, 1, 1);
    shadows_request(shadows, 0, 1, 1);

    ck_assert_uint_eq(row_of(shadows, "lru").cache_size, 2);
    ck_assert_uint_eq(row_of(shadows, "lru").misses, 4);
    ck_assert(!row_of(shadows, "lru").approximate);
    ck_assert_uint_eq(row_of(shadows, "lru4").misses, 4);
    ck_assert(row_of(shadows, "lru4").approximate);
    shadows_free(shadows);
}

START_TEST(the_landlord_shadow_takes_the_chosen_refresh)
{
    g_autoptr(request_trace) trace = mixed_trace(1000, 300);
    struct policy_choice choice = choice_of("landlord");
    choice.refresh = 0;
    struct shadows *shadows = shadows_new(4 * MIB, &choice);
    feed(shadows, trace);
    ck_assert_uint_eq(row_of(shadows, "landlord").misses, row_of(shadows, "balance").misses);
    shadows_free(shadows);
}

START_TEST(a_sample_stays_small_and_near_the_truth)
{
    const size_t limit = 1000;
    g_autoptr(request_trace) trace = mixed_trace(60000, 30000);
    struct policy_choice choice = choice_of("lru");
    struct contest *contest = contest_new(500 * MIB, &choice, limit);
    for (const struct trace_request *at = trace->requests; at < trace->requests + trace->length;
         at++)
        contest_request(contest, at->file, at->bytes, at->cost);

    g_autoptr(GArray) rows = g_array_new(FALSE, FALSE, sizeof(struct shadow_row));
    contest_report(contest, rows);
    for (guint i = 0; i < rows->len; i++) {
        const struct shadow_row *row = &g_array_index(rows, struct shadow_row, i);
        struct tally exact = tally_of(trace, row->policy, row->cache_size);
        ck_assert(row->approximate);
        ck_assert_double_eq_tol(row->cost / exact.cost, 1, 0.15);
        ck_assert_double_eq_tol((double)row->misses / (double)exact.misses, 1, 0.15);
        ck_assert_double_eq_tol((double)row->miss_bytes / (double)exact.miss_bytes, 1, 0.05);
    }

    /* The leader remembers at most four files for each resident, in under 80 bytes. */
    g_autoptr(GBytes) saved = contest_save_leader(contest);
    ck_assert_uint_le(g_bytes_get_size(saved), 5 * limit * 80);
    contest_free(contest);
}

START_TEST(a_smaller_budget_gets_a_finer_sample)
{
    struct policy_choice choice = choice_of("lru");
    struct contest *contest = contest_new(100000, &choice, 10);
    for (uint64_t key = 0; key < 5000; key++)
        contest_request(contest, key, 1, 1);

    /* The floor that suited the old budget would fill the new one with a single file. */
    contest_reconfigure(contest, 8, &choice);
    g_autoptr(GArray) rows = g_array_new(FALSE, FALSE, sizeof(struct shadow_row));
    contest_report(contest, rows);
    guint shadows = rows->len;
    for (uint64_t i = 0; i < 800; i++)
        contest_request(contest, 10000 + i % 8, 1, 1);
    contest_report(contest, rows);
    ck_assert_double_eq(g_array_index(rows, struct shadow_row, shadows).cost -
                            g_array_index(rows, struct shadow_row, 0).cost,
                        8);
    contest_free(contest);
}

static double least_single_cost(const struct trace *trace, uint64_t cache_size)
{
    double least = INFINITY;
    for (size_t i = 0; i < ONLINE_COUNT; i++)
        least = fmin(least, tally_of(trace, online_policies[i], cache_size).cost);
    return least;
}

START_TEST(auto_beats_every_policy_when_phases_differ)
{
    const uint64_t k = 50;
    const size_t phase_length = 200 * k;
    struct workload_settings settings = workload_defaults();
    settings.cache_size = k;
    settings.requests = 6 * phase_length;
    g_autoptr(request_trace) trace = trace_of_workload("phases", &settings);

    double best_for_each_phase = 0;
    for (size_t start = 0; start < trace->length; start += phase_length) {
        struct trace phase = {.requests = trace->requests + start, .length = phase_length};
        best_for_each_phase += least_single_cost(&phase, k);
    }
    double single = least_single_cost(trace, k);
    ck_assert_double_ge(single, 1.2 * best_for_each_phase);
    ck_assert_double_lt(tally_of(trace, "auto", k).cost, single);
}

START_TEST(auto_is_within_five_percent_on_steady_work)
{
    static const char *const names[] = {"zipf", "loop", "convex", "lruk-best"};
    struct workload_settings settings = workload_defaults();
    settings.requests = 30000;
    settings.files = 300;
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        g_autoptr(request_trace) trace = trace_of_workload(names[i], &settings);
        ck_assert_double_le(tally_of(trace, "auto", 100).cost,
                            1.05 * least_single_cost(trace, 100));
    }
    g_autoptr(request_trace) mixed = mixed_trace(30000, 2000);
    ck_assert_double_le(tally_of(mixed, "auto", 20 * MIB).cost,
                        1.05 * least_single_cost(mixed, 20 * MIB));
}

START_TEST(auto_switches_only_for_a_lasting_lead)
{
    struct shadows *shadows = shadows_named(10, "auto");
    for (uint64_t i = 0; i < 30; i++)
        shadows_request(shadows, i % 11, 1, 1);
    for (uint64_t i = 0; i < 100; i++)
        shadows_request(shadows, 0, 1, 1);
    ck_assert_double_lt(row_of(shadows, "marking").cost, row_of(shadows, "landlord").cost);
    ck_assert_ptr_eq(shadows_leader(shadows).kind, &policy_landlord);

    for (uint64_t i = 0; i < 200; i++)
        shadows_request(shadows, 100 + i % 11, 1, 1);
    ck_assert_ptr_eq(shadows_leader(shadows).kind, &policy_marking);
    shadows_free(shadows);
}

Suite *unit_suite(void)
{
    const TTest *tests[] = {
        every_shadow_equals_its_replay,
        preloaded_files_hit_and_resized_ones_make_room,
        counts_go_on_after_a_change,
        the_landlord_shadow_takes_the_chosen_refresh,
        a_sample_stays_small_and_near_the_truth,
        a_smaller_budget_gets_a_finer_sample,
        auto_beats_every_policy_when_phases_differ,
        auto_is_within_five_percent_on_steady_work,
        auto_switches_only_for_a_lasting_lead,
        NULL,
    };
    return suite_of("shadows", tests, NULL);
}

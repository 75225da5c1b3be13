/* Young, "On-Line File Caching". */
#include "policy/sim/loose.h"
#include "tests/unit/policy/support.h"

#include <math.h>

#define FILES 24
#define ROUNDING 1e-9

/* The exhaustive optimum tries every subset of so many files. */
#define FEW_FILES 6

struct tenant {
    uint64_t size;
    double cost;
    bool resident;
    double credit;
    int requested;
};

/* Figure 1, with a visit to every file at every step. */
struct figure {
    struct tenant files[FILES];
    uint64_t room;
    double refresh;
    int now;
};

/* Steps 3 and 4. */
static void charge_rent(struct figure *figure)
{
    double rent = INFINITY;
    for (struct tenant *file = figure->files; file < figure->files + FILES; file++) {
        if (file->resident)
            rent = MIN(rent, file->credit / (double)file->size);
    }
    for (struct tenant *file = figure->files; file < figure->files + FILES; file++) {
        if (file->resident)
            file->credit -= rent * (double)file->size;
    }
}

/* Step 5 may take any file without credit. Ours is the least recently requested. */
static struct tenant *first_without_credit(struct figure *figure)
{
    struct tenant *first = NULL;
    for (struct tenant *file = figure->files; file < figure->files + FILES; file++) {
        if (file->resident && file->credit == 0 && (!first || file->requested < first->requested))
            first = file;
    }
    return first;
}

static void evict(struct figure *figure, struct tenant *victim)
{
    g_assert(victim && victim->resident && fabs(victim->credit) < ROUNDING);
    victim->resident = false;
    figure->room += victim->size;
}

/* Steps 6 and 7. */
static void give_credit(struct figure *figure, struct tenant *file)
{
    figure->now++;
    if (!file->resident) {
        *file = (struct tenant){file->size, file->cost, true, file->cost, figure->now};
        figure->room -= file->size;
    } else if (figure->refresh > 0) {
        file->credit += figure->refresh * (file->cost - file->credit);
        file->requested = figure->now;
    }
}

/* Where rounding may decide between equals, `exact` is false and the policy picks among them. */
static void request_in_both(struct figure *figure, struct policy *policy, uint64_t key, bool exact)
{
    struct tenant *file = &figure->files[key];
    bool hit = policy_request(policy, key, file->size, file->cost);
    g_assert(hit == file->resident);
    uint64_t victim = 0;
    while (!hit && policy_evict(policy, figure->room < file->size, &victim)) {
        charge_rent(figure);
        g_assert(!exact || &figure->files[victim] == first_without_credit(figure));
        evict(figure, &figure->files[victim]);
    }
    if (!hit)
        policy_admit(policy, key, file->size, file->cost);
    give_credit(figure, file);
    for (uint64_t other = 0; other < FILES; other++) {
        if (figure->files[other].resident)
            g_assert(fabs(policy_credit(policy, other) - figure->files[other].credit) < ROUNDING);
    }
}

START_TEST(the_heap_agrees_with_figure_1)
{
    for (uint64_t seed = 0; seed < 60; seed++) {
        /* Small whole costs and sizes that are powers of two leave nothing to round. */
        bool exact = seed % 2;
        uint64_t random = seed;
        struct figure figure = {.room = 8 + random_below(&random, 50)};
        figure.refresh = exact ? (double)(seed / 2 % 2) : random_share(&random);
        for (struct tenant *file = figure.files; file < figure.files + FILES; file++) {
            file->size = exact ? 1U << random_below(&random, 4) : 1 + random_below(&random, 8);
            file->cost = exact ? (double)random_below(&random, 5) : 10 * random_share(&random);
        }
        struct policy_choice choice = choice_of(seed % 8 == 1 ? "balance" : "landlord");
        choice.refresh = seed % 8 == 1 ? 1 : figure.refresh;
        struct policy *policy = policy_new(&choice);
        for (int step = 0; step < 1000; step++)
            request_in_both(&figure, policy, random_below(&random, FILES), exact);
        policy_free(policy);
    }
}

/* Figure 2's flush-when-full: no refresh, and every file without credit goes. */
static double misses_of_figure_2_fwf(const struct trace *trace, uint64_t k)
{
    struct figure figure = {.room = k};
    double misses = 0;
    for (size_t i = 0; i < trace->length; i++) {
        struct tenant *file = &figure.files[trace->requests[i].file];
        file->size = 1;
        file->cost = 1;
        misses += !file->resident;
        if (!file->resident && figure.room == 0) {
            charge_rent(&figure);
            while (first_without_credit(&figure))
                evict(&figure, first_without_credit(&figure));
        }
        give_credit(&figure, file);
    }
    return misses;
}

START_TEST(figure_2_lru_fifo_and_fwf_are_special_cases)
{
    struct workload_settings settings = workload_defaults();
    settings.requests = 2000;
    settings.files = FILES;
    g_autoptr(request_trace) trace = trace_of_workload("zipf", &settings);
    struct policy_choice no_refresh = choice_of("landlord");
    no_refresh.refresh = 0;
    for (uint64_t k = 1; k < FILES; k++) {
        ck_assert_double_eq(misses_of(trace, "landlord", k), misses_of(trace, "lru", k));
        ck_assert_double_eq(replay(trace, &no_refresh, k, NULL).cost, misses_of(trace, "fifo", k));
        ck_assert_double_eq(misses_of(trace, "balance", k), misses_of(trace, "fifo", k));
        ck_assert_double_eq(misses_of_figure_2_fwf(trace, k), misses_of(trace, "fwf", k));
    }
}

/* The least cost of any schedule that admits every file that it fetches. */
static double optimum(const struct trace *trace, uint64_t cache_size)
{
    enum {
        SETS = 1 << FEW_FILES
    };
    uint64_t sizes[FEW_FILES] = {0};
    for (size_t i = 0; i < trace->length; i++)
        sizes[trace->requests[i].file] = trace->requests[i].bytes;
    uint64_t totals[SETS] = {0};
    double best[SETS] = {0}; /* the least cost so far that leaves at least this set in the cache */
    for (unsigned set = 1; set < SETS; set++) {
        totals[set] = totals[set & (set - 1)] + sizes[__builtin_ctz(set)];
        best[set] = INFINITY;
    }
    for (size_t i = 0; i < trace->length; i++) {
        unsigned file = 1U << trace->requests[i].file;
        for (unsigned others = 0; others < SETS; others++) {
            if (others & file)
                continue;
            double cost = MIN(best[others | file], best[others] + trace->requests[i].cost);
            best[others] = totals[others | file] <= cache_size ? cost : INFINITY;
            best[others | file] = best[others];
        }
    }
    return best[0];
}

static struct trace *trace_of_few_files(uint64_t seed, double largest, double dearest)
{
    struct workload_settings settings = workload_defaults();
    settings.seed = seed;
    settings.requests = 150;
    settings.files = FEW_FILES;
    settings.skew = 0.5;
    settings.sizes.most = largest;
    settings.costs.most = dearest;
    return trace_of_workload(seed % 3 ? "zipf" : "loop", &settings);
}

START_TEST(theorem_1_holds_against_the_exhaustive_optimum)
{
    struct policy_choice choice = choice_of("landlord");
    for (uint64_t seed = 0; seed < 300; seed++) {
        uint64_t random = seed;
        uint64_t largest = 1 + random_below(&random, 4);
        uint64_t h = largest + random_below(&random, 2 * largest + 2);
        uint64_t k = h + random_below(&random, 4);
        choice.refresh = seed % 4 < 2 ? (double)(seed % 4) : random_share(&random);
        g_autoptr(request_trace) trace = trace_of_few_files(seed, (double)largest, 100);
        double cost = replay(trace, &choice, k, NULL).cost;
        ck_assert_double_le(cost, (double)k / (double)(k - h + 1) * optimum(trace, h) + ROUNDING);
        ck_assert_double_le(optimum(trace, k), cost + ROUNDING);
        ck_assert_double_le(tally_of(trace, "bound", k).cost, optimum(trace, k) + ROUNDING);
    }
}

START_TEST(lfd_is_optimal_and_the_paging_guarantees_hold)
{
    static const char *const names[] = {"lru", "fifo", "fwf"};
    for (uint64_t seed = 0; seed < 60; seed++) {
        g_autoptr(request_trace) trace = trace_of_few_files(seed, 1, 1);
        uint64_t k = 1 + seed % 5;
        ck_assert_double_eq(misses_of(trace, "lfd", k), optimum(trace, k));
        for (uint64_t h = 1; h <= k; h++) {
            double limit = (double)k / (double)(k - h + 1) * optimum(trace, h);
            for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
                ck_assert_double_le(misses_of(trace, names[i], k), limit + ROUNDING);
        }
    }
}

/* `best` is the optimum, or else the bound, which only makes more sizes bad. */
static int count_bad_sizes(const struct trace *trace, const char *policy, const char *best,
                           struct looseness looseness, uint64_t largest)
{
    int bad = 0;
    for (uint64_t k = 1; k <= largest; k++)
        bad += loose_is_bad(looseness, tally_of(trace, policy, k).cost,
                            tally_of(trace, best, k).cost, trace_total_cost(trace));
    return bad;
}

START_TEST(theorem_2_few_sizes_are_bad)
{
    static const char *const names[] = {"landlord", "balance", "lru", "fifo", "fwf"};
    const double delta = 0.5;
    const double epsilon = 0.1;
    const uint64_t largest = 40;
    struct looseness looseness = {M_E / delta * log(M_E / epsilon), epsilon};

    struct workload_settings settings = workload_defaults();
    settings.requests = 3000;
    settings.files = largest + 1;
    g_autoptr(request_trace) loop = trace_of_workload("loop", &settings);
    settings.costs.most = 10;
    settings.sizes.most = 2;
    settings.files = 25;
    g_autoptr(request_trace) weighted = trace_of_workload("loop", &settings);

    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        int bad = count_bad_sizes(loop, names[i], "lfd", looseness, largest);
        ck_assert_int_gt(bad, 0);
        ck_assert_double_le(bad, delta * (double)largest);
        if (i < 2)
            ck_assert_double_le(count_bad_sizes(weighted, names[i], "bound", looseness, largest),
                                delta * (double)largest);
    }
}

START_TEST(theorem_4_separates_fwf_from_lru)
{
    struct workload_settings settings = workload_defaults();
    settings.cache_size = 64;
    settings.requests = 64 << 8;
    g_autoptr(request_trace) trace = trace_of_workload("nested", &settings);
    for (uint64_t k = 64; k <= 80; k++)
        ck_assert_double_gt(misses_of(trace, "fwf", k),
                            settings.factor * misses_of(trace, "lru", k));
}

START_TEST(a_high_level_does_not_drown_small_credits)
{
    struct model model = {policy_named("landlord"), 2};
    for (uint64_t key = 1; key <= 3; key++)
        model_request(&model, key, 1, 1e20);
    model_request(&model, 4, 1, 3);
    model_request(&model, 5, 1, 1e20);
    ck_assert(!policy_contains(model.policy, 4));

    model_set_budget(&model, 0);
    model_set_budget(&model, 2);
    model_request(&model, 6, 1, 3);
    model_request(&model, 7, 1, 1);
    model_request(&model, 8, 1, 1);
    ck_assert(!policy_contains(model.policy, 7));
    ck_assert_double_eq(policy_credit(model.policy, 6), 2);
    model_clear(&model);
}

START_TEST(a_correction_keeps_the_share_of_credit_and_a_removal_charges_no_rent)
{
    struct model model = {policy_named("landlord"), 2};
    model_request(&model, 1, 1, 4);
    model_request(&model, 2, 1, 1);
    model_request(&model, 3, 1, 1);
    policy_remove(model.policy, 3);
    ck_assert_double_eq(policy_credit(model.policy, 1), 3);
    policy_update(model.policy, 1, 2, 40);
    ck_assert_double_eq(policy_credit(model.policy, 1), 30);
    model_clear(&model);
}

START_TEST(a_held_file_pays_rent_but_never_owes)
{
    struct model model = {policy_named("landlord"), 2};
    model.policy->choice.refresh = 0.5;
    model_request(&model, 1, 1, 2);
    policy_hold(model.policy, 1, true);
    model_request(&model, 2, 1, 10);
    model_request(&model, 3, 1, 10);
    ck_assert_double_eq(policy_credit(model.policy, 1), 0);
    ck_assert(model_request(&model, 1, 1, 2));
    ck_assert_double_eq(policy_credit(model.policy, 1), 1);

    /* Evicting a file that ran out long ago refunds nothing to the others. */
    model_request(&model, 4, 1, 10);
    policy_hold(model.policy, 1, false);
    model_request(&model, 5, 1, 10);
    ck_assert_double_eq(policy_credit(model.policy, 4), 10);
    model_clear(&model);
}

Suite *unit_suite(void)
{
    const TTest *tests[] = {
        the_heap_agrees_with_figure_1,
        figure_2_lru_fifo_and_fwf_are_special_cases,
        theorem_1_holds_against_the_exhaustive_optimum,
        lfd_is_optimal_and_the_paging_guarantees_hold,
        theorem_2_few_sizes_are_bad,
        theorem_4_separates_fwf_from_lru,
        a_high_level_does_not_drown_small_credits,
        a_correction_keeps_the_share_of_credit_and_a_removal_charges_no_rent,
        a_held_file_pays_rent_but_never_owes,
        NULL,
    };
    return suite_of("landlord", tests, NULL);
}

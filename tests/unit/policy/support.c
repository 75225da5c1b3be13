#include "tests/unit/policy/support.h"

#include "policy/sim/bound.h"

const char *const online_policies[ONLINE_COUNT] = {
    "landlord", "balance", "lru", "lru2", "lru3", "fifo", "fwf", "marking", "lfu", "frecency",
};

struct policy_choice choice_of(const char *name)
{
    struct policy_choice choice;
    ck_assert_int_eq(policy_parse_any(name, &choice, NULL), 0);
    return choice;
}

struct policy *policy_named(const char *name)
{
    struct policy_choice choice = choice_of(name);
    return policy_new(&choice);
}

static bool add_request(void *trace, uint64_t key, uint64_t size, double cost)
{
    return trace_add(trace, key, size, cost) == 0;
}

struct trace *trace_of_workload(const char *name, const struct workload_settings *settings)
{
    const struct workload *workload = NULL;
    ck_assert_int_eq(workload_find(name, &workload, NULL), 0);
    struct trace *trace = trace_new();
    ck_assert_int_eq(workload_generate(workload, settings, add_request, trace, NULL), 0);
    ck_assert_uint_eq(trace->length, settings->requests);
    trace_finish(trace);
    return trace;
}

struct trace *trace_of_letters(const char *letters)
{
    struct trace *trace = trace_new();
    for (; *letters; letters++)
        trace_add(trace, *letters, 1, 1);
    trace_finish(trace);
    return trace;
}

struct tally tally_of(const struct trace *trace, const char *policy, uint64_t cache_size)
{
    struct policy_choice choice = choice_of(policy);
    if (choice.kind != &policy_bound)
        return replay(trace, &choice, cache_size, NULL);
    g_autoptr(cost_bound) bound = bound_new(trace);
    return bound_at(bound, cache_size);
}

double misses_of(const struct trace *trace, const char *policy, uint64_t cache_size)
{
    return (double)tally_of(trace, policy, cache_size).misses;
}

Suite *suite_of(const char *name, const TTest *const *tests, const TTest *const *for_each_policy)
{
    Suite *suite = suite_create(name);
    TCase *cases = tcase_create(name);
    for (; *tests; tests++)
        tcase_add_test(cases, *tests);
    for (; for_each_policy && *for_each_policy; for_each_policy++)
        tcase_add_loop_test(cases, *for_each_policy, 0, ONLINE_COUNT);
    suite_add_tcase(suite, cases);
    return suite;
}

/* What policy.h promises, for every policy. */
#include "tests/unit/policy/support.h"

#include <errno.h>
#include <math.h>

#define FILES 40

static bool every_key(void *context G_GNUC_UNUSED, uint64_t key G_GNUC_UNUSED)
{
    return true;
}

static bool even_keys(void *context G_GNUC_UNUSED, uint64_t key)
{
    return key % 2 == 0;
}

static uint64_t next_victim(struct policy *policy)
{
    uint64_t victim = 0;
    ck_assert(policy_evict(policy, true, &victim));
    return victim;
}

/* Returns a digest of the hits and misses. */
static uint64_t exercise(struct policy *policy, uint64_t seed)
{
    struct model model = {policy, 60};
    uint64_t digest = 0;
    for (int i = 0; i < 2000; i++) {
        uint64_t key = random_below(&seed, 1 + random_below(&seed, FILES));
        digest = random_mix(digest + model_request(&model, key, 1 + key % 7, (double)(key % 5)));
    }
    return digest;
}

START_TEST(names_are_taken_in_any_spelling)
{
    static const char *const spellings[][2] = {
        {"LandLord", "landlord"}, {"Greedy-Dual", "landlord"}, {"LRU-2", "lru2"},
        {"lru-1", "lru"},         {"lru64", "lru64"},          {"AUTO", "auto"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(spellings); i++) {
        struct policy_choice choice;
        char name[POLICY_NAME_SIZE];
        ck_assert_int_eq(policy_parse(spellings[i][0], &choice, NULL), 0);
        policy_name(&choice, name);
        ck_assert_str_eq(name, spellings[i][1]);
    }
}

START_TEST(wrong_names_get_a_remedy)
{
    static const char *const refusals[][2] = {
        {"landlrod", "'landlord'"}, {"lru0", "lru2 to lru64"},        {"lru65", "lru2 to lru64"},
        {"lru2x", "lru2 to lru64"}, {"lfd", "landlordctl sim"},       {"bound", "landlordctl sim"},
        {"", "unknown policy"},     {"quicksort", "policies' lists"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(refusals); i++) {
        struct policy_choice choice;
        struct problem problem;
        ck_assert_int_eq(policy_parse(refusals[i][0], &choice, &problem), -EINVAL);
        ck_assert_msg(strstr(problem.text, refusals[i][1]), "%s", problem.text);
    }
}

enum presence {
    ABSENT,
    RESIDENT,
    HELD
};

static void evict_and_check(struct policy *policy, enum presence *files)
{
    bool any_evictable = false;
    for (uint64_t key = 0; key < FILES; key++)
        any_evictable |= files[key] == RESIDENT;
    uint64_t victim = 0;
    bool evicted = false;
    while (policy_evict(policy, !evicted, &victim)) {
        g_assert(files[victim] == RESIDENT);
        files[victim] = ABSENT;
        evicted = true;
    }
    g_assert(evicted == any_evictable);
}

START_TEST(calls_may_come_in_any_order)
{
    struct policy *policy = policy_named(online_policies[_i]);
    enum presence files[FILES] = {ABSENT};
    uint64_t random = 1;
    for (int step = 0; step < 20000; step++) {
        uint64_t key = random_below(&random, FILES);
        uint64_t size = 1 + random_below(&random, 9);
        double cost = (double)random_below(&random, 4);
        uint64_t action = random_below(&random, 12);
        if (action < 3) {
            g_assert(policy_request(policy, key, size, cost) == (files[key] != ABSENT));
        } else if (action < 4) {
            evict_and_check(policy, files);
        } else if (files[key] == ABSENT) {
            policy_admit(policy, key, size, cost);
            files[key] = RESIDENT;
        } else if (action < 5) {
            policy_remove(policy, key);
            files[key] = ABSENT;
        } else if (action < 7) {
            policy_update(policy, key, size, cost);
            g_assert(!(policy_credit(policy, key) > cost * (1 + 1e-9)));
        } else {
            files[key] = action < 9 ? HELD : RESIDENT;
            policy_hold(policy, key, files[key] == HELD);
        }
        g_assert(policy_contains(policy, key) == (files[key] != ABSENT));
    }
    policy_free(policy);
}

START_TEST(a_hold_that_has_ended_leaves_no_trace)
{
    struct policy *plain = policy_named(online_policies[_i]);
    struct policy *held = policy_named(online_policies[_i]);
    exercise(plain, 1);
    exercise(held, 1);
    for (uint64_t key = 0; key < FILES; key += 2) {
        if (policy_contains(held, key)) {
            policy_hold(held, key, true);
            policy_hold(held, key, false);
        }
    }
    ck_assert_uint_eq(exercise(held, 2), exercise(plain, 2));
    policy_free(plain);
    policy_free(held);
}

START_TEST(requests_without_admission_take_bounded_memory)
{
    struct policy *policy = policy_named(online_policies[_i]);
    for (uint64_t key = 0; key < 70000; key++)
        policy_request(policy, key, 1, 1);
    ck_assert_uint_le(policy->files.count, 65537);
    policy_free(policy);
}

START_TEST(a_restored_policy_goes_on_as_before)
{
    struct policy *original = policy_named(online_policies[_i]);
    struct policy *restored = policy_named(online_policies[_i]);
    exercise(original, 1);
    g_autoptr(GBytes) saved = policy_save(original);
    ck_assert_int_eq(policy_restore(restored, saved, every_key, NULL), 0);
    ck_assert_uint_eq(exercise(restored, 2), exercise(original, 2));
    policy_free(original);
    policy_free(restored);
}

START_TEST(another_policy_restores_the_residents_in_order_of_use)
{
    struct policy *original = policy_named(online_policies[_i]);
    for (uint64_t key = 1; key <= 6; key++)
        policy_admit(original, key, 1, 1);
    policy_request(original, 2, 1, 1);
    g_autoptr(GBytes) saved = policy_save(original);

    struct policy *lru = policy_named("lru");
    ck_assert_int_eq(policy_restore(lru, saved, even_keys, NULL), 0);
    ck_assert_uint_eq(lru->resident_count, 3);
    ck_assert_uint_eq(next_victim(lru), 4);
    ck_assert_uint_eq(next_victim(lru), 6);
    ck_assert_uint_eq(next_victim(lru), 2);
    policy_free(original);
    policy_free(lru);
}

START_TEST(a_successor_keeps_residents_and_holds)
{
    struct policy *old = policy_named(online_policies[_i]);
    for (uint64_t key = 1; key <= 4; key++)
        policy_admit(old, key, key, 1);
    policy_request(old, 1, 1, 1);
    policy_hold(old, 2, true);

    struct policy_choice lru = choice_of("lru");
    struct policy *successor = policy_succeed(old, &lru, NULL);
    ck_assert_uint_eq(next_victim(successor), 3);
    ck_assert_uint_eq(next_victim(successor), 4);
    ck_assert_uint_eq(next_victim(successor), 1);
    uint64_t victim = 0;
    ck_assert(!policy_evict(successor, true, &victim));
    ck_assert_uint_eq(successor->resident_bytes, 2);
    policy_free(old);
    policy_free(successor);
}

START_TEST(a_successor_learns_from_advice)
{
    struct policy *adviser = policy_named("lfu");
    policy_admit(adviser, 1, 64, 1);
    policy_request(adviser, 1, 64, 1);
    policy_admit(adviser, 9, 1, 1);
    g_autoptr(GBytes) advice = policy_save(adviser);

    struct policy *old = policy_named("lru");
    policy_admit(old, 1, 1, 1);
    policy_admit(old, 2, 1, 1);
    struct policy *successor = policy_succeed(old, &adviser->choice, advice);
    ck_assert_uint_eq(successor->resident_bytes, 2);
    ck_assert_uint_eq(next_victim(successor), 2);
    ck_assert_uint_eq(next_victim(successor), 1);
    policy_free(adviser);
    policy_free(old);
    policy_free(successor);
}

START_TEST(damaged_state_is_refused)
{
    struct policy *policy = policy_named("frecency");
    exercise(policy, 1);
    g_autoptr(GBytes) saved = policy_save(policy);
    policy_reset(policy);
    size_t size = g_bytes_get_size(saved);
    for (size_t at = 0; at < size; at += 7) {
        g_autoptr(GBytes) cut = g_bytes_new_from_bytes(saved, 0, at);
        ck_assert_int_eq(policy_restore(policy, cut, every_key, NULL), -EBADMSG);

        uint8_t *copy = g_memdup2(g_bytes_get_data(saved, NULL), size);
        copy[at] ^= 1;
        g_autoptr(GBytes) altered = g_bytes_new_take(copy, size);
        ck_assert_int_eq(policy_restore(policy, altered, every_key, NULL), -EBADMSG);
    }
    ck_assert_uint_eq(policy->files.count, 0);
    policy_free(policy);
}

/* Caches that exist hold this form. */
START_TEST(the_saved_form_does_not_change)
{
    struct policy *policy = policy_named("landlord");
    policy_admit(policy, 7, 4, 2);
    g_autoptr(GBytes) saved = policy_save(policy);
    size_t size = 0;
    const uint64_t *words = g_bytes_get_data(saved, &size);
    const uint64_t name = 0xc55c55a5e7e6ff8eU;
    const uint64_t two = 0x4000000000000000;
    const uint64_t half = 0x3fe0000000000000;
    const uint64_t expected[] = {1, name, 1, 16, 0, 1, 0, 0, 7, 4, two, 1, half, 1, 1};
    ck_assert_uint_eq(size, sizeof(expected) + sizeof(uint64_t));
    for (size_t i = 0; i < G_N_ELEMENTS(expected); i++)
        ck_assert_uint_eq(GUINT64_FROM_LE(words[i]), expected[i]);
    policy_free(policy);
}

START_TEST(a_trade_weighs_cost_per_byte)
{
    static const char *const names[] = {"landlord", "balance", "frecency"};
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        struct policy *policy = policy_named(names[i]);
        ck_assert(!policy_would_trade(policy, 1, 1));
        policy_admit(policy, 1, 10, 5);
        ck_assert(policy_would_trade(policy, 2, 1));
        ck_assert(!policy_would_trade(policy, 3, 1));
        policy_hold(policy, 1, true);
        ck_assert(!policy_would_trade(policy, 1, 100));
        policy_free(policy);
    }
}

START_TEST(a_guess_displaces_no_favourite_and_flushes_nothing)
{
    static const struct {
        const char *name;
        bool before_hits, after_hits;
    } cases[] = {
        {"lru", true, true}, {"lru2", true, false}, {"lfu", true, false}, {"fwf", false, false}};
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct policy *policy = policy_named(cases[i].name);
        policy_admit(policy, 1, 1, 1);
        ck_assert(policy_would_trade(policy, 1, 1) == cases[i].before_hits);
        policy_request(policy, 1, 1, 1);
        policy_request(policy, 1, 1, 1);
        ck_assert(policy_would_trade(policy, 1, 1) == cases[i].after_hits);
        policy_free(policy);
    }
}

START_TEST(wild_costs_do_not_upset_the_order)
{
    struct policy *policy = policy_named("landlord");
    policy_admit(policy, 1, 1, INFINITY);
    policy_admit(policy, 2, 1, 1);
    policy_admit(policy, 3, 1, NAN);
    policy_admit(policy, 4, 1, -5);
    ck_assert_uint_eq(next_victim(policy), 3);
    ck_assert_uint_eq(next_victim(policy), 4);
    ck_assert_uint_eq(next_victim(policy), 2);
    ck_assert(isfinite(policy_credit(policy, 1)));
    policy_free(policy);
}

Suite *unit_suite(void)
{
    const TTest *tests[] = {
        names_are_taken_in_any_spelling,
        wrong_names_get_a_remedy,
        a_successor_learns_from_advice,
        damaged_state_is_refused,
        the_saved_form_does_not_change,
        a_trade_weighs_cost_per_byte,
        a_guess_displaces_no_favourite_and_flushes_nothing,
        wild_costs_do_not_upset_the_order,
        NULL,
    };
    const TTest *for_each_policy[] = {
        calls_may_come_in_any_order,
        a_hold_that_has_ended_leaves_no_trace,
        requests_without_admission_take_bounded_memory,
        a_restored_policy_goes_on_as_before,
        another_policy_restores_the_residents_in_order_of_use,
        a_successor_keeps_residents_and_holds,
        NULL,
    };
    return suite_of("core", tests, for_each_policy);
}

#include "fs/cache/edits.h"
#include "tests/unit/unit.h"

#include <string.h>

#define MOST 300

struct bytes {
    char at[MOST];
    uint64_t size;
};

static void resize(struct bytes *bytes, uint64_t size)
{
    if (size > bytes->size)
        memset(bytes->at + bytes->size, 0, size - bytes->size);
    bytes->size = size;
}

static void edit_at_random(GRand *random, struct bytes *copy, struct edits *edits)
{
    uint64_t start = g_rand_int_range(random, 0, MOST);
    if (g_rand_int_range(random, 0, 5) == 0) {
        start = g_rand_int_range(random, 0, 20) ? start : 0;
        if (start < copy->size)
            edits_cut(edits, start);
        resize(copy, start);
        return;
    }
    uint64_t length = g_rand_int_range(random, 1, 20);
    uint64_t end = MIN(start + length, MOST);
    resize(copy, MAX(copy->size, end));
    memset(copy->at + start, g_rand_int_range(random, 1, 100), end - start);
    edits_add(edits, start, end);
}

static void send_edits(const struct bytes *copy, const struct edits *edits, struct bytes *server)
{
    if (edits->whole)
        *server = *copy;
    if (edits->cut)
        resize(server, edits->floor);
    resize(server, copy->size);
    for (unsigned i = 0; edits->ranges && i < edits->ranges->len; i++) {
        struct range range = g_array_index(edits->ranges, struct range, i);
        ck_assert(range.start < range.end && range.end <= copy->size);
        ck_assert(i == 0 || g_array_index(edits->ranges, struct range, i - 1).end < range.start);
        memcpy(server->at + range.start, copy->at + range.start, range.end - range.start);
    }
}

START_TEST(merged_edits_turn_the_old_file_into_the_new)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < 2000; round++) {
        struct bytes server = {.size = MOST / 2};
        memset(server.at, 'x', server.size);
        struct bytes copy = server;
        struct edits all = {0};
        for (int save = 0; save < 3; save++) {
            struct edits some = {0};
            for (int i = 0; i < 4; i++)
                edit_at_random(random, &copy, &some);
            edits_merge(&all, &some);
            edits_clear(&some);
        }
        send_edits(&copy, &all, &server);
        ck_assert_mem_eq(server.at, copy.at, copy.size);
        edits_clear(&all);
    }
}
END_TEST

START_TEST(very_many_ranges_are_joined_and_none_is_lost)
{
    struct edits edits = {0};
    for (uint64_t i = 0; i < 5000; i++)
        edits_add(&edits, 10 * i, 10 * i + 1);
    ck_assert_uint_lt(edits.ranges->len, 5000);
    unsigned at = 0;
    for (uint64_t i = 0; i < 5000; i++) {
        at += g_array_index(edits.ranges, struct range, at).end <= 10 * i;
        ck_assert_uint_le(g_array_index(edits.ranges, struct range, at).start, 10 * i);
    }
    ck_assert_uint_lt(edits_bytes(&edits, 50000), 20000);
    edits_clear(&edits);
}
END_TEST

Suite *unit_suite(void)
{
    Suite *suite = suite_create("edits");
    TCase *all = tcase_create("all");
    tcase_add_test(all, merged_edits_turn_the_old_file_into_the_new);
    tcase_add_test(all, very_many_ranges_are_joined_and_none_is_lost);
    suite_add_tcase(suite, all);
    return suite;
}

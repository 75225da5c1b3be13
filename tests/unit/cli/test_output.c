#include "base/json.h"
#include "cli/output/table.h"
#include "tests/unit/cli/expect.h"

#include <math.h>
#include <stdlib.h>

START_TEST(a_table_aligns_by_width_on_screen)
{
    g_autoptr(text_table) table = table_new("lrl");
    table_cells(table, "NAME", "N", "NOTE", NULL);
    table_cells(table, "日本語", "100", "", NULL);
    table_cells(table, "a\n\033", "5", "x", NULL);
    char *text = NULL;
    size_t length = 0;
    FILE *out = open_memstream(&text, &length);
    table_print(table, out);
    fclose(out);
    ck_assert_str_eq(text, "NAME       N  NOTE\n"
                           "日本語   100\n"
                           "a\\n\\x1b    5  x\n");
    free(text);
}
END_TEST

START_TEST(ordinary_names_are_unchanged_in_json)
{
    g_autoptr(json_object) plain = json_text_new("é\n\"a\\b\\xyz");
    ck_assert_str_eq(json_object_get_string(plain), "é\n\"a\\b\\xyz");
    g_autoptr(json_object) odd = json_text_new("\xff\\xff");
    ck_assert_str_eq(json_object_get_string(odd), "\\xff\\x5cxff");
}
END_TEST

START_TEST(any_name_comes_back_from_json)
{
    static const char alphabet[] = "\\\\\\xxx5cf0\xff\xc3\xa9\xed\xa0\x80\n\"";
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < 20000; round++) {
        char raw[12] = "";
        for (int i = g_rand_int_range(random, 0, sizeof raw); i-- > 0;)
            raw[i] = alphabet[g_rand_int_range(random, 0, sizeof alphabet - 1)];
        g_autoptr(json_object) value = json_text_new(raw);
        const char *wire = json_object_to_json_string(value);
        g_autoptr(json_object) parsed = json_tokener_parse(wire);
        g_autofree char *back = json_text_dup(parsed);
        if (!g_utf8_validate(wire, -1, NULL) || g_strcmp0(back, raw) != 0)
            ck_abort_msg("round %d gave %s", round, wire);
    }
}
END_TEST

START_TEST(numbers_are_short_and_always_valid)
{
    g_autoptr(json_object) object = json_object_new_object();
    json_put_number(object, "a", 0.1);
    json_put_number(object, "b", NAN);
    json_put_number(object, "c", INFINITY);
    json_put_count(object, "d", UINT64_MAX);
    ck_assert_str_eq(json_object_to_json_string_ext(object, JSON_C_TO_STRING_PLAIN),
                     "{\"a\":0.1,\"b\":null,\"c\":null,\"d\":18446744073709551615}");
}
END_TEST

Suite *unit_suite(void)
{
    TCase *all = tcase_create("all");
    tcase_add_test(all, a_table_aligns_by_width_on_screen);
    tcase_add_test(all, ordinary_names_are_unchanged_in_json);
    tcase_add_test(all, any_name_comes_back_from_json);
    tcase_add_test(all, numbers_are_short_and_always_valid);
    Suite *suite = suite_create("output");
    suite_add_tcase(suite, all);
    return suite;
}

/* Other people's text: escaping, suggestions, and the patterns of rules. */
#include "base/text.h"
#include "fs/tree/rules.h"
#include "tests/unit/unit.h"

static const char *const escapes[][2] = {
    {"plain \xc3\xa4 name", "plain \xc3\xa4 name"},
    {"a\nb\tc\\n", "a\\nb\\tc\\\\n"},
    {"\x1b[2J", "\\x1b[2J"},
    {"\xff\xc3", "\\xff\\xc3"},
    {"\xc2\x9b", "\\xc2\\x9b"},
};

START_TEST(escaped_text_is_one_harmless_line)
{
    g_autofree char *escaped = text_escape(escapes[_i][0]);
    ck_assert_str_eq(escaped, escapes[_i][1]);
}
END_TEST

START_TEST(only_a_near_word_is_suggested)
{
    const char *const choices[] = {"cache_size", "cache_dir", "policy", NULL};
    ck_assert_str_eq(text_nearest("Cache_Szie", choices), "cache_size");
    ck_assert_str_eq(text_nearest("polcy", choices), "policy");
    ck_assert_ptr_null(text_nearest("banana", choices));
}
END_TEST

static const struct {
    const char *pattern, *path;
    bool matches;
} patterns[] = {
    {"*.mkv", "films/old/a.mkv", true},
    {"*.mkv", "a.mkv/notes", false},
    {"docs/**", "docs/a/b", true},
    {"docs/**", "src/docs/a", false},
    {"docs/*", "docs/a/b", false},
    {"docs/", "docs/a/b", true},
    {"/a.txt", "a.txt", true},
    {"/a.txt", "b/a.txt", false},
    {"a/**/z", "a/z", true},
    {"a/**/z", "a/z/b/z", true},
    {"a/**.c", "a/b/c.c", true},
    {"[a-c]?", "x/b1", true},
    {"**/b/**/d", "a/b/c/b/e", false},
};

START_TEST(patterns_match_as_documented)
{
    ck_assert_msg(rules_match(patterns[_i].pattern, patterns[_i].path) == patterns[_i].matches,
                  "%s on %s", patterns[_i].pattern, patterns[_i].path);
}
END_TEST

Suite *unit_suite(void)
{
    Suite *suite = suite_create("text");
    TCase *all = tcase_create("all");
    tcase_add_loop_test(all, escaped_text_is_one_harmless_line, 0, G_N_ELEMENTS(escapes));
    tcase_add_test(all, only_a_near_word_is_suggested);
    tcase_add_loop_test(all, patterns_match_as_documented, 0, G_N_ELEMENTS(patterns));
    suite_add_tcase(suite, all);
    return suite;
}

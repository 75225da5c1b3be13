#include "base/units.h"
#include "tests/unit/cli/expect.h"

#include <errno.h>
#include <math.h>

START_TEST(sizes_are_exact)
{
    static const struct {
        const char *text;
        uint64_t bytes;
    } rows[] = {
        {"0", 0},
        {"4096", 4096},
        {"010", 10},
        {"12B", 12},
        {"500M", 524288000},
        {"10g", 10737418240},
        {"1.5GiB", 1610612736},
        {" 2 KiB ", 2048},
        {".5k", 512},
        {"1GB", 1000000000},
        {"4.35kB", 4350},
        {"9007199254740993", 9007199254740993},
        {"9223372036854775807", INT64_MAX},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(rows); i++) {
        uint64_t bytes = 1;
        ck_assert_int_eq(units_parse_size(rows[i].text, &bytes, NULL), 0);
        ck_assert_uint_eq(bytes, rows[i].bytes);
    }
}
END_TEST

START_TEST(a_doubtful_size_is_refused)
{
    static const char *const rows[] = {
        "",
        ".",
        "G",
        "-1",
        "+1",
        "1e9",
        "0x10",
        "1,5G",
        "1.000",
        "1 000",
        "10X",
        "10GG",
        "1.2.3G",
        "20%",
        "nan",
        "inf",
        "8192P",
        "9223372036854775808",
        "99999999999999999999999",
    };
    for (size_t i = 0; i < G_N_ELEMENTS(rows); i++) {
        uint64_t bytes = 7;
        struct problem problem;
        ck_assert_msg(units_parse_size(rows[i], &bytes, &problem) < 0, "took '%s'", rows[i]);
        ck_assert_uint_eq(bytes, 7);
        expect_words(problem.text, rows[i]);
    }
}
END_TEST

START_TEST(durations_and_shares)
{
    static const struct {
        const char *text;
        double seconds;
    } rows[] = {{"0", 0},    {"20", 20},  {"0.5", 0.5},    {"250ms", 0.25},
                {"30S", 30}, {"5m", 300}, {"1.5 h", 5400}, {"7d", 604800}};
    double value = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(rows); i++) {
        ck_assert_int_eq(units_parse_duration(rows[i].text, &value, NULL), 0);
        ck_assert_double_eq_tol(value, rows[i].seconds, 1e-9);
    }
    ck_assert_int_eq(units_parse_duration("5m30s", &value, NULL), -EINVAL);
    ck_assert_int_eq(units_parse_duration("-1", &value, NULL), -EINVAL);
    ck_assert_int_eq(units_parse_duration("40000d", &value, NULL), -ERANGE);

    ck_assert_int_eq(units_parse_share("12.5%", &value, NULL), 0);
    ck_assert_double_eq(value, 0.125);
    ck_assert_int_eq(units_parse_share("0%", &value, NULL), -ERANGE);
    ck_assert_int_eq(units_parse_share("101%", &value, NULL), -ERANGE);
    ck_assert_int_eq(units_parse_share("5%%", &value, NULL), -EINVAL);
}
END_TEST

START_TEST(counts_keep_to_their_limit)
{
    uint64_t count = 0;
    ck_assert_int_eq(units_parse_count("65535", 65535, &count, NULL), 0);
    ck_assert_uint_eq(count, 65535);
    ck_assert_int_eq(units_parse_count("65536", 65535, &count, NULL), -ERANGE);
    ck_assert_int_eq(units_parse_count("18446744073709551616", UINT64_MAX, &count, NULL), -ERANGE);
    ck_assert_int_eq(units_parse_count("1.0", 9, &count, NULL), -EINVAL);
}
END_TEST

START_TEST(rounding_carries_into_the_next_unit)
{
    static const struct {
        uint64_t bytes;
        const char *text;
    } sizes[] = {{0, "0 B"},          {1023, "1023 B"},      {1536, "1.50 KiB"},
                 {10239, "10.0 KiB"}, {1048575, "1.00 MiB"}, {UINT64_MAX, "16.0 EiB"}};
    static const struct {
        double seconds;
        const char *text;
    } times[] = {
        {NAN, "-"},         {0, "0 s"},          {0.0004, "0.4 ms"},    {0.031, "31 ms"},
        {0.9999, "1.00 s"}, {59.9, "1 min 0 s"}, {3599.9, "1 h 0 min"}, {90000, "1 d 1 h"}};
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
        struct units_text text = units_size(sizes[i].bytes);
        ck_assert_str_eq(text.text, sizes[i].text);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(times); i++) {
        struct units_text text = units_duration(times[i].seconds);
        ck_assert_str_eq(text.text, times[i].text);
    }
}
END_TEST

Suite *unit_suite(void)
{
    TCase *all = tcase_create("all");
    tcase_add_test(all, sizes_are_exact);
    tcase_add_test(all, a_doubtful_size_is_refused);
    tcase_add_test(all, durations_and_shares);
    tcase_add_test(all, counts_keep_to_their_limit);
    tcase_add_test(all, rounding_carries_into_the_next_unit);
    Suite *suite = suite_create("units");
    suite_add_tcase(suite, all);
    return suite;
}

/* Traces as people save them. */
#include "policy/sim/cells.h"
#include "policy/sim/lines.h"
#include "policy/sim/reader.h"
#include "policy/sim/record.h"
#include "tests/unit/policy/support.h"

#include <errno.h>

static int read_bytes(const char *bytes, size_t length, struct trace **trace,
                      struct problem *problem)
{
    FILE *input = fmemopen((void *)bytes, length, "rb");
    int error = trace_read(input, NULL, NULL, trace, problem);
    fclose(input);
    return error;
}

static struct trace *accept_bytes(const char *bytes, size_t length)
{
    struct trace *trace = NULL;
    struct problem problem = {""};
    int error = read_bytes(bytes, length, &trace, &problem);
    ck_assert_msg(error == 0, "%s in: %.200s", problem.text, bytes);
    return trace;
}

static void expect_refusal(const char *bytes, size_t length, const char *start)
{
    struct trace *trace = NULL;
    struct problem problem = {""};
    ck_assert_int_lt(read_bytes(bytes, length, &trace, &problem), 0);
    ck_assert_ptr_null(trace);
    ck_assert_msg(g_str_has_prefix(problem.text, start), "'%s', not '%s'", problem.text, start);
}

/* Two files, the first of them twice. */
static void expect_sample(const char *bytes, size_t length)
{
    static const struct {
        uint64_t bytes;
        double cost;
        uint32_t file, next;
    } expected[] = {{1500, 1.125, 0, 2}, {20, 0, 1, TRACE_NEVER}, {1500, 0.25, 0, TRACE_NEVER}};
    g_autoptr(request_trace) trace = accept_bytes(bytes, length);
    ck_assert_uint_eq(trace->length, 3);
    for (size_t i = 0; i < 3; i++) {
        const struct trace_request *request = &trace->requests[i];
        ck_assert_msg(request->bytes == expected[i].bytes && request->cost == expected[i].cost &&
                          request->file == expected[i].file && request->next == expected[i].next,
                      "request %zu of: %s", i, bytes);
    }
}

START_TEST(every_form_gives_the_same_requests)
{
    static const char *const forms[] = {
        "key,size,cost\na,1500,1.125\nb,20,0\na,1500,0.25\n",
        "key,size,cost\na,1500,1.125\nb,20,0\na,1500,0.25",
        "\xef\xbb\xbfkey,size,cost\r\na,1500,1.125\r\nb,20,0\r\na,1500,0.25\r\n",
        "key,size,cost\ra,1500,1.125\rb,20,0\ra,1500,0.25\r",
        "key\tsize\tcost\na,1\t1500\t1,125\nb\t20\t0\na,1\t1500\t0,25\n",
        "sep=;\nkey;size;cost\na;1500;1,125\nb;20,0;0,0\na;1 500;2,5E-01\n",
        "key|size|cost\na|1500|1.125\nb|20|-0\na|1.5e3|.25\n",
        "Cost (s) , path, KEY ,Size [bytes]\n 1.125 ,, a ,1500\n0,x,b,20.0\n+0.25,y,a,1500 \n",
        "\"key\",\"size\",\"cost\"\n\"a\",\"1500\",\"1.125\"\nb,20,0\n a ,1500,\"0,25\"\n",
        "key,size,cost\n\"a,\"\"\n;\",1500,1.125\nb,20,0\n\"a,\"\"\r\n;\",1500,0.25\n",
        "A 5\" title; key, and so on\n\nkey,size,cost\na,1500,1.125\nb,20,0\na,1500,0.25\n",
        "key,size,cost\n\na,1500,1.125\n,,\nb,20,0\n \na,1500,0.25\n\n",
        "key,size,cost\na,1500,1.125\nb,20,0\na,1500,0.25\nTotal,3020,1.375\n",
        "key,size,cost\ntotal,1500,1.125\nb,20,0\ntotal,1500,0.25\n",
        "key,size,cost\ncaf\xe9,1500,1.125\ncaf\xe8,20,0\ncaf\xe9,1500,0.25\n",
        "key,size,cost\n7,1500,1.125\n007,20,0\n7,1500,0.25\n",
        "key,size,cost\n=1+1,1500,1.125\n#2,20,0\n=1+1,1500,0.25\n",
        "key,size,cost\na,1500,1.125\n\xef\xbb\xbfkey,size,cost\nb,20,0\na,1500,0.25\n",
        ",key,size,cost,note\n0,a,1500,1.125\n1,b,20,0,x,,\n2,a,1500,0.25,\n",
        "key,size,cost\na,1500,1.125\na,20,0\na,1500,0.25\n",
    };
    for (size_t i = 0; i < G_N_ELEMENTS(forms); i++)
        expect_sample(forms[i], strlen(forms[i]));
}

START_TEST(wide_encodings_are_read_with_or_without_a_mark)
{
    static const char *const encodings[] = {"UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};
    static const char text[] = "\ufeffkey\tsize\tcost\r\n\u010a\t1500\t1."
                               "125\r\n\U0001f600\t20\t0\r\n\u010a\t1500\t0.25\r\n";
    for (size_t i = 0; i < 2 * G_N_ELEMENTS(encodings); i++) {
        size_t length = 0;
        const char *start = i % 2 ? text + strlen("\ufeff") : text;
        g_autofree char *bytes =
            g_convert(start, -1, encodings[i / 2], "UTF-8", NULL, &length, NULL);
        expect_sample(bytes, length);
        expect_refusal(bytes, length - 1, "line ");
    }
}

START_TEST(characters_and_line_ends_may_straddle_a_read)
{
    for (int shift = 0; shift < 14; shift++) {
        g_autoptr(GString) text = g_string_new(NULL);
        g_string_append_printf(text, "%*skey,size\r\n", shift / 2, "");
        for (int i = 0; i < 12000; i++)
            g_string_append(text, "\U0001f600,11\r\n");
        size_t length = 0;
        const char *encoding = shift % 2 ? "UTF-16" : "UTF-8";
        g_autofree char *bytes = g_convert(text->str, -1, encoding, "UTF-8", NULL, &length, NULL);
        g_autoptr(request_trace) trace = accept_bytes(bytes, length);
        ck_assert_uint_eq(trace->length, 12000);
        ck_assert_uint_eq(trace->file_count, 1);

        g_string_append(text, "a,-1\r\n");
        expect_refusal(text->str, text->len, "line 12002: ");
    }
}

START_TEST(a_fault_is_named_with_its_line)
{
    static const char *const cases[][2] = {
        {"\n\n", "it is empty"},
        {"\na,1\nb,2\n", "line 2: 'a,1' is not a header"},
        {"key,size,Size\n", "line 1: two columns are named 'size'"},
        {"key,size,cost (ms)\n", "line 1: the column 'cost (ms)' is not in seconds"},
        {"Title\nkey,size\n\na,1\nb,-1\n", "line 5: the size '-1' is negative"},
        {"key,size\na\n", "line 2: the size is missing"},
        {"key,size\n,1\n", "line 2: the key is missing"},
        {"key,size\na,1.5\n", "line 2: the size '1.5' is not a whole number"},
        {"key;size\na;1.000\n", "line 2: the size '1.000' is ambiguous"},
        {"key;size\na;1,000\n", "line 2: the size '1,000' is ambiguous"},
        {"key,size\na,9223372036854775808\n",
         "line 2: the size '9223372036854775808' is too large"},
        {"key,size,cost\na,1,\n", "line 2: the cost is missing"},
        {"key,size,cost\na,1,-0.5\n", "line 2: the cost '-0.5' is negative"},
        {"key,size,cost\na,1,nan\n", "line 2: the cost 'nan' is not a number"},
        {"key,size,cost\na,1,0x10\n", "line 2: the cost '0x10' is not a number"},
        {"key,size,cost\na,1,1e999\n", "line 2: the cost '1e999' is too large"},
        {"key,size,cost\na,1,\"1,234\"\n", "line 2: the cost '1,234' is ambiguous"},
        {"key;size;cost\na;1;1,234,567\n", "line 2: the cost '1,234,567' is ambiguous"},
        {"key,size,cost\na,1,0,5\n", "line 2: '5' lies beyond the header's 3 columns"},
        {"key,size\n\"a\nb\",1\n\"c,1\nd,1\n", "line 4: a quote is never closed"},
        {"key,size\n\"a\"b,1\n", "line 2: text follows a closing quote"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        expect_refusal(cases[i][0], strlen(cases[i][0]), cases[i][1]);
    static const char binary[] = "key,size\na,1\n\0b,1\n";
    expect_refusal(binary, sizeof(binary) - 1, "line 3: a zero byte");
}

START_TEST(digit_groups_are_taken_where_they_are_clear)
{
    static const char *const millions[] = {"1,234,567", "1.234.567",    "1 234 567",
                                           "1'234'567", "1,234,567.00", "1\u202f234\u00a0567"};
    for (size_t i = 0; i < G_N_ELEMENTS(millions); i++) {
        uint64_t size = 0;
        ck_assert_int_eq(cell_size(millions[i], &size), CELL_SOUND);
        ck_assert_uint_eq(size, 1234567);
    }
    double cost = 0;
    ck_assert_int_eq(cell_cost("1.234,5", ';', &cost), CELL_SOUND);
    ck_assert_double_eq(cost, 1234.5);
    ck_assert_int_eq(cell_cost("1,234.25", ',', &cost), CELL_SOUND);
    ck_assert_double_eq(cost, 1234.25);
    ck_assert_int_eq(cell_cost("12 34", ',', &cost), CELL_NOT_A_NUMBER);
}

START_TEST(a_line_may_be_as_long_as_the_limit)
{
    g_autofree char *key = g_strnfill(LINES_MAX_LENGTH - strlen(",1"), 'k');
    g_autofree char *longest = g_strdup_printf("key,size\n%s,1\n", key);
    g_autoptr(request_trace) trace = accept_bytes(longest, strlen(longest));
    ck_assert_double_eq(trace->requests[0].cost, 1);
    g_autofree char *too_long = g_strdup_printf("key,size\n%s,10\n", key);
    expect_refusal(too_long, strlen(too_long), "line 2: longer than 65536 bytes");
}

static uint64_t lines_before_refusal(FILE *input)
{
    g_autoptr(line_reader) lines = lines_new(input, 3);
    char *line = NULL;
    uint64_t count = 0;
    int error = 0;
    while ((error = lines_next(lines, &line, NULL)) == 0 && line)
        count++;
    ck_assert_int_eq(error, -EFBIG);
    fclose(input);
    return count;
}

START_TEST(a_file_with_too_many_lines_is_refused_before_any_is_parsed)
{
    static char text[] = "a\nb\nc\nd\n";
    ck_assert_uint_eq(lines_before_refusal(fmemopen(text, strlen(text), "rb")), 3);
    FILE *file = tmpfile();
    fputs(text, file);
    rewind(file);
    ck_assert_uint_eq(lines_before_refusal(file), 0);
}

START_TEST(what_a_mount_records_reads_back_exactly)
{
    static const char *const paths[] = {"a,b", "\"", "new\nline\r", "\xff\\", "=1+1", ""};
    g_autoptr(GString) text = g_string_new(trace_header());
    uint64_t random = 1;
    double costs[600];
    for (size_t i = 0; i < G_N_ELEMENTS(costs); i++) {
        costs[i] =
            i % 2 ? random_share(&random) / (double)i : (double)random_below(&random, 99999) / 1000;
        trace_append_row(text, UINT64_MAX - i, 4096, costs[i], paths[i % G_N_ELEMENTS(paths)]);
    }
    g_autoptr(request_trace) trace = accept_bytes(text->str, text->len);
    ck_assert_uint_eq(trace->file_count, G_N_ELEMENTS(costs));
    for (size_t i = 0; i < G_N_ELEMENTS(costs); i++)
        ck_assert_double_eq(trace->requests[i].cost, costs[i]);
}

START_TEST(a_recorded_path_is_never_a_formula)
{
    g_autoptr(GString) text = g_string_new(NULL);
    trace_append_row(text, 1, 2, 0.5, "=SUM(\"a\")\n");
    trace_append_row(text, 1, 2, 0.5, " @x");
    trace_append_row(text, 1, 2, 0.5, "a=b");
    ck_assert_str_eq(text->str, "1,2,0.5,\"'=SUM(\"\"a\"\")\\n\"\n"
                                "1,2,0.5,\"' @x\"\n"
                                "1,2,0.5,\"a=b\"\n");
}

Suite *unit_suite(void)
{
    const TTest *tests[] = {
        every_form_gives_the_same_requests,
        wide_encodings_are_read_with_or_without_a_mark,
        characters_and_line_ends_may_straddle_a_read,
        a_fault_is_named_with_its_line,
        digit_groups_are_taken_where_they_are_clear,
        a_line_may_be_as_long_as_the_limit,
        a_file_with_too_many_lines_is_refused_before_any_is_parsed,
        what_a_mount_records_reads_back_exactly,
        a_recorded_path_is_never_a_formula,
        NULL,
    };
    return suite_of("reader", tests, NULL);
}

/* The SFTP backend when its link is cut, silent or refused. */
#include "base/clock.h"
#include "tests/unit/backends/bench.h"

/* Each step would show if it were repeated, skipped or reported wrongly. */
static void change_names(void)
{
    MUST(mkdir, "folder", 0755);
    EXPECT(-EEXIST, mkdir, "full", 0755);
    MUST(symlink, "target", "folder/link");
    if (!SCRIPT(hides_extensions)) {
        MUST(link, "old", "twin");
        MUST(unlink, "twin");
    }
    EXPECT(-EEXIST, rename, "new", "old", false);
    MUST(rename, "new", "old", true);
    ck_assert(file_is("old", "NEW") && !exists("new"));
    MUST(list, "folder", BACKEND_PROMPT);
    ck_assert(last.entry_count == 1 && listed("link"));
    MUST(unlink, "folder/link");
    MUST(rmdir, "folder");
    ck_assert_int_eq(try_open("old", O_WRONLY | O_CREAT | O_EXCL, 0644), -EEXIST);
    ck_assert_uint_eq(count_entries("."), 2);
}

static void write_and_read(void)
{
    enum {
        SIZE = 70000
    };
    g_autofree uint8_t *content = noise(SIZE);
    g_autofree uint8_t *buffer = g_malloc(SIZE);
    struct call *calls[6];
    struct backend_file *file =
        backend->ops->open(backend, "full/draft", O_RDWR | O_CREAT | O_EXCL | O_TRUNC, 0444,
                           BACKEND_BULK, later(calls));
    calls[1] = SUBMIT(write, file, 0, "overwritten", 11);
    calls[2] = SUBMIT(write, file, 0, content, 1000);
    AWAIT(0, calls[2]);
    MUST(rename, "full", "moved", true);
    calls[3] = SUBMIT(write, file, 1000, content + 1000, SIZE - 1000);
    calls[4] = SUBMIT(read, file, 0, buffer, SIZE);
    calls[5] = SUBMIT(fsync, file);
    MUST(close, file);
    for (size_t i = 0; i < G_N_ELEMENTS(calls); i++)
        AWAIT(0, calls[i]);
    ck_assert(file_holds("moved/draft", content, SIZE) && memcmp(buffer, content, SIZE) == 0);
    ck_assert_uint_eq(status_of("moved/draft").st_mode, S_IFREG | 0444);
}

static void append(void)
{
    struct backend_file *file = must_open("old", O_WRONLY | O_APPEND);
    MUST(write, file, 3, "same\n", 5);
    append_to_file("old", "other\n");
    struct call *calls[] = {
        SUBMIT(write, file, 8, "same\n", 5),
        SUBMIT(write, file, 13, "same\n", 5),
        SUBMIT(write, file, 18, "last\n", 5),
        SUBMIT(close, file),
    };
    for (size_t i = 0; i < G_N_ELEMENTS(calls); i++)
        AWAIT(0, calls[i]);
    ck_assert_msg(file_is("old", "OLDsame\nother\nsame\nsame\nlast\n"), "cut at %u",
                  SCRIPT(cut_at));
}

static void (*const workloads[])(void) = {change_names, write_and_read, append};

START_TEST(survives_a_cut_at_each_request)
{
    enum cut cut = _i % CUT_COUNT;
    bool is_bare = _i / CUT_COUNT % 2;
    for (unsigned request = 1;; request++) {
        put_file("old", "OLD");
        put_file("new", "NEW");
        ck_assert_int_eq(mkdir("full", 0755), 0);
        put_file("full/file", "");
        script = (struct script){.hides_extensions = is_bare, .cut = cut};
        bench_start_sftp((struct sftp_settings){0});
        MUST(lstat, "");
        SCRIPT(cut_at = script.requests + request);
        workloads[_i / CUT_COUNT / 2]();
        if (SCRIPT(cuts) == 0) {
            ck_assert_uint_gt(request, 10);
            break;
        }
        bench_reset();
    }
}

/* The link stays away until come_back(). */
static void go_away(void)
{
    SCRIPT(dial_error = -EHOSTDOWN);
    go_between_cut();
    WAIT_UNTIL(bench_state().link != BACKEND_LINK_UP);
}

static void come_back(void)
{
    SCRIPT(dial_error = 0);
}

START_TEST(a_writer_never_goes_on_in_another_file)
{
    bench_start_sftp((struct sftp_settings){0});
    struct backend_file *file = must_open("file", O_WRONLY | O_CREAT);
    MUST(write, file, 0, "ours", 4);
    go_away();
    ck_assert_int_eq(unlink("file"), 0);
    const char *const replacements[] = {"mine", "longer than ours", NULL, NULL};
    if (replacements[_i])
        put_file("file", replacements[_i]);
    else if (_i == 2)
        ck_assert_int_eq(mkfifo("file", 0644), 0);
    come_back();
    EXPECT(-ESTALE, write, file, 4, "more", 4);
    EXPECT(-ESTALE, close, file);
    ck_assert(replacements[_i] ? file_is("file", replacements[_i]) : exists("file") == (_i == 2));
}

START_TEST(a_removed_file_is_not_mistaken_for_its_successor)
{
    put_file("file", "old");
    put_file("next", "new");
    bench_start_sftp((struct sftp_settings){0});
    struct backend_file *file = must_open("file", O_RDONLY);
    MUST(rename, "next", "file", true);
    go_between_cut();
    char buffer[3];
    EXPECT(-ESTALE, read, file, 0, buffer, sizeof buffer);
    SUBMIT(close, file);
}

START_TEST(two_writers_of_one_file_both_go_on)
{
    bench_start_sftp((struct sftp_settings){0});
    struct backend_file *first = must_open("file", O_WRONLY | O_CREAT);
    struct backend_file *second = must_open("file", O_WRONLY);
    MUST(write, first, 0, "aaaa", 4);
    MUST(write, second, 2, "bbbb", 4);
    MUST(setstat, "file", &((struct backend_attr){.known = BACKEND_SIZE, .size = 5}), false);
    go_between_cut();
    MUST(write, first, 5, "c", 1);
    MUST(write, second, 6, "d", 1);
    MUST(close, first);
    MUST(close, second);
    ck_assert(file_is("file", "aabbbcd"));
}

START_TEST(a_lost_append_is_told_from_another_writers)
{
    put_file("log", "");
    script = (struct script){.cut_type = SFTP_WRITE, .cut = _i, .dial_error_after_cut = -EHOSTDOWN};
    bench_start_sftp((struct sftp_settings){0});
    struct backend_file *file = must_open("log", O_WRONLY | O_APPEND);
    struct call *wrote = SUBMIT(write, file, 0, "ours\n", 5);
    WAIT_UNTIL(SCRIPT(cuts) > 0);
    append_to_file("log", "them\n");
    come_back();
    AWAIT(0, wrote);
    MUST(close, file);
    ck_assert(file_is("log", _i == CUT_BEFORE ? "them\nours\n" : "ours\nthem\n"));
}

START_TEST(is_down_only_after_the_timeout_and_heals)
{
    put_file("file", "text");
    bench_start_sftp((struct sftp_settings){.timeout = SHORT_TIMEOUT, .max_connections = 2});
    struct backend_file *file = must_open("file", O_RDONLY);
    double began = clock_now();
    if (_i == 0)
        SCRIPT(is_silent = true);
    else
        go_away();
    ck_assert(backend_is_outage(CALL(lstat, "file")));
    ck_assert_double_ge(clock_now() - began, SHORT_TIMEOUT * 0.9);
    WAIT_UNTIL(bench_state().link == BACKEND_LINK_DOWN);
    char buffer[4];
    EXPECT(-EHOSTDOWN, lstat, "file");
    EXPECT(-EHOSTDOWN, read, file, 0, buffer, sizeof buffer);

    SCRIPT(is_silent = false);
    come_back();
    WAIT_UNTIL(bench_state().link == BACKEND_LINK_UP);
    MUST(read, file, 0, buffer, sizeof buffer);
    ck_assert_mem_eq(buffer, "text", 4);
    ck_assert_uint_ge(bench_state().reconnects, 1);
    MUST(close, file);
}

START_TEST(keepalives_find_a_dead_link_and_are_not_counted)
{
    bench_start_sftp((struct sftp_settings){.timeout = SHORT_TIMEOUT});
    unsigned before = SCRIPT(requests);
    WAIT_UNTIL(SCRIPT(requests) >= before + 2);
    ck_assert_uint_eq(bench_state().requests, 0);
    SCRIPT(is_silent = true);
    WAIT_UNTIL(bench_state().link == BACKEND_LINK_DOWN);
}

START_TEST(starts_out_of_reach_and_connects_later)
{
    script.dial_error = -EHOSTDOWN;
    bench_make_sftp((struct sftp_settings){0});
    ck_assert_int_eq(backend->ops->start(backend, NULL), -EHOSTDOWN);
    EXPECT(-EHOSTDOWN, lstat, "");
    come_back();
    WAIT_UNTIL(bench_state().link == BACKEND_LINK_UP);
    MUST(lstat, "");
}

START_TEST(a_refused_login_is_not_tried_again_and_again)
{
    bench_start_sftp((struct sftp_settings){0});
    SCRIPT(dial_error = _i == 0 ? -EACCES : -EKEYREJECTED);
    go_between_cut();
    for (int i = 0; i < 100; i++) {
        EXPECT(-EKEYREJECTED, lstat, "");
        g_usleep(2000);
    }
    ck_assert_int_eq(bench_state().link, BACKEND_LINK_REFUSED);
    ck_assert_uint_eq(SCRIPT(dials), 2);
}

static void lose_lstat(uint8_t type, struct wire fields, GByteArray *reply)
{
    (void)fields;
    if (type == SFTP_LSTAT)
        g_byte_array_set_size(reply, 0);
}

static void note_failure(void *context, const struct backend_reply *reply)
{
    g_atomic_int_set((int *)context, reply->error);
}

START_TEST(a_request_that_alone_is_never_answered_times_out)
{
    static int error;
    script.tamper = lose_lstat;
    bench_start_sftp((struct sftp_settings){.timeout = SHORT_TIMEOUT});
    backend->ops->lstat(backend, "file", (struct backend_done){note_failure, &error});
    while (g_atomic_int_get(&error) == 0) {
        CALL(stat, "");
        g_usleep(10000);
    }
    ck_assert_int_eq(g_atomic_int_get(&error), -ETIMEDOUT);
}

START_TEST(a_large_transfer_survives_cuts_on_two_connections)
{
    enum {
        PIECE = 128 << 10,
        PIECES = 32
    };
    g_autofree uint8_t *content = noise(PIECES * PIECE);
    g_autofree uint8_t *buffer = g_malloc(PIECES * PIECE);
    bench_start_sftp((struct sftp_settings){.max_connections = 2});
    WAIT_UNTIL(bench_state().connections == 2);
    struct backend_file *file = must_open("file", O_RDWR | O_CREAT | O_TRUNC);
    struct call *calls[2 * PIECES];
    SCRIPT(cut = _i);
    SCRIPT(cut_at = script.requests + PIECES / 2);
    for (size_t i = 0; i < PIECES; i++)
        calls[i] = SUBMIT(write, file, i * PIECE, content + i * PIECE, PIECE);
    for (size_t i = 0; i < PIECES; i++)
        calls[PIECES + i] = SUBMIT(read, file, i * PIECE, buffer + i * PIECE, PIECE);
    AWAIT(0, calls[PIECES]);
    go_between_cut();
    MUST(close, file);
    for (size_t i = 0; i < G_N_ELEMENTS(calls); i++)
        AWAIT(0, calls[i]);
    ck_assert(file_holds("file", content, PIECES * PIECE));
    ck_assert(memcmp(buffer, content, PIECES * PIECE) == 0);
}

Suite *unit_suite(void)
{
    go_between_prepare();
    Suite *suite = suite_create("faults");
    TCase *sweep = bench_case(suite, "sweep");
    tcase_add_loop_test(sweep, survives_a_cut_at_each_request, 0,
                        (int)G_N_ELEMENTS(workloads) * 2 * CUT_COUNT);

    TCase *files = bench_case(suite, "files");
    tcase_add_loop_test(files, a_writer_never_goes_on_in_another_file, 0, 4);
    tcase_add_test(files, a_removed_file_is_not_mistaken_for_its_successor);
    tcase_add_test(files, two_writers_of_one_file_both_go_on);
    tcase_add_loop_test(files, a_lost_append_is_told_from_another_writers, CUT_BEFORE, CUT_COUNT);
    tcase_add_loop_test(files, a_large_transfer_survives_cuts_on_two_connections, 0, CUT_COUNT);

    TCase *link = bench_case(suite, "link");
    tcase_add_loop_test(link, is_down_only_after_the_timeout_and_heals, 0, 2);
    tcase_add_test(link, keepalives_find_a_dead_link_and_are_not_counted);
    tcase_add_test(link, starts_out_of_reach_and_connects_later);
    tcase_add_loop_test(link, a_refused_login_is_not_tried_again_and_again, 0, 2);
    tcase_add_test(link, a_request_that_alone_is_never_answered_times_out);
    return suite;
}

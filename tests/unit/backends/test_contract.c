/* What backend.h promises, held against each backend and each kind of server. */
#include "backends/local.h"
#include "backends/mapped.h"
#include "tests/unit/backends/bench.h"

#include <sys/statvfs.h>

enum variant {
    LOCAL,
    MAPPED,
    OPENSSH,
    BARE, /* no extension, short reads */
    REORDERING,
    VARIANT_COUNT,
};

/* Whatever makes the files has a umask that must not show. */
static void start(enum variant variant)
{
    if (variant == LOCAL || variant == MAPPED) {
        backend = local_backend_new(bench_folder, LONG_TIMEOUT);
        umask(077);
    } else {
        script = (struct script){
            .flags = {"-u", "077"},
            .hides_extensions = variant != OPENSSH,
            .max_read = variant == BARE ? 10000 : 0,
            .reverses = variant == REORDERING,
        };
        bench_make_sftp((struct sftp_settings){.max_connections = 2});
    }
    if (variant == MAPPED)
        ck_assert_int_eq(mapped_backend_new(&(struct mapped_settings){.ids = MAPPED_IDS_USER},
                                            backend, &backend, NULL),
                         0);
    bench_start();
}

static bool has_extensions(enum variant variant)
{
    return variant <= OPENSSH;
}

START_TEST(looks)
{
    put_file("file", "12345");
    ck_assert_int_eq(symlink("file", "link"), 0);
    start(_i);

    MUST(lstat, "");
    ck_assert(S_ISDIR(last.attr.mode));
    MUST(lstat, "link");
    ck_assert(S_ISLNK(last.attr.mode));
    MUST(stat, "link");
    ck_assert_uint_eq(last.attr.mode, S_IFREG | 0644);
    ck_assert_uint_eq(last.attr.size, 5);
    ck_assert_uint_eq(last.attr.uid, getuid());
    ck_assert_int_eq(last.attr.mtime, status_of("file").st_mtime);
    ck_assert(last.sent_at > 0 && last.answered_at >= last.sent_at);
    MUST(readlink, "link");
    ck_assert_str_eq(last.target, "file");

    g_autofree char *long_name = g_strnfill(256, 'n');
    g_autofree char *huge_path = g_strnfill(400000, 'n');
    EXPECT(-ENOENT, lstat, "missing");
    EXPECT(-ENOENT, readlink, "missing");
    EXPECT(-EINVAL, readlink, "file");
    EXPECT(-ENAMETOOLONG, lstat, long_name);
    EXPECT(-ENAMETOOLONG, lstat, huge_path);
    EXPECT(-ENAMETOOLONG, symlink, huge_path, "far");

    struct statvfs space;
    ck_assert_int_eq(statvfs(".", &space), 0);
    EXPECT(has_extensions(_i) ? 0 : -ENOTSUP, statfs, "");
    ck_assert_uint_eq(last.space.blocks, has_extensions(_i) ? space.f_blocks : 0);
    ck_assert_str_eq(bench_state().folder, bench_folder);
}

START_TEST(lists)
{
    g_autofree char *longest = g_strnfill(255, 'n');
    const char *names[] = {"new\nline", "\xff", "-dash", " space ", longest};
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
        put_file(names[i], "abc");
    ck_assert(mkdir("many", 0755) == 0 && mkfifo("fifo", 0644) == 0 && link("-dash", "twin") == 0);
    for (int i = 0; i < 750; i++) {
        g_autofree char *name = g_strdup_printf("many/%d", i);
        ck_assert_int_eq(link("\xff", name), 0);
    }
    start(_i);

    MUST(list, "", BACKEND_PROMPT);
    ck_assert_uint_eq(last.entry_count, G_N_ELEMENTS(names) + 3);
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
        ck_assert_uint_eq(listed(names[i])->attr.size, 3);
    ck_assert(S_ISFIFO(listed("fifo")->attr.mode) && S_ISDIR(last.attr.mode));
    ck_assert_uint_eq(listed("twin")->attr.links, 2);
    MUST(list, "many", BACKEND_BULK);
    ck_assert_uint_eq(last.entry_count, 750);
    EXPECT(-ENOENT, list, "missing", BACKEND_PROMPT);
    EXPECT(-ENOTDIR, list, "twin", BACKEND_PROMPT);
}

START_TEST(makes_and_removes_names)
{
    put_file("file", "x");
    start(_i);

    MUST(mkdir, "folder", 0775);
    ck_assert_uint_eq(last.attr.mode, S_IFDIR | 0775);
    ck_assert_uint_eq(status_of("folder").st_mode, S_IFDIR | 0775);
    MUST(symlink, "../file", "folder/link");
    ck_assert(S_ISLNK(last.attr.mode) && file_is("folder/link", "x"));
    EXPECT(has_extensions(_i) ? 0 : -EPERM, link, "file", "twin");
    ck_assert_uint_eq(status_of("file").st_nlink, has_extensions(_i) ? 2 : 1);

    EXPECT(-EEXIST, mkdir, "folder", 0700);
    EXPECT(-EEXIST, symlink, "x", "file");
    EXPECT(-ENOENT, mkdir, "missing/folder", 0700);
    EXPECT(-ENOTEMPTY, rmdir, "folder");
    EXPECT(-ENOTDIR, rmdir, "file");
    EXPECT(-EISDIR, unlink, "folder");
    EXPECT(-ENOENT, unlink, "missing");
    EXPECT(-ENOENT, rmdir, "missing");

    MUST(unlink, "folder/link");
    MUST(rmdir, "folder");
    ck_assert(!exists("folder") && file_is("file", "x"));
}

START_TEST(renames)
{
    put_file("a", "A");
    put_file("b", "B");
    ck_assert(mkdir("full", 0755) == 0 && mkdir("empty", 0755) == 0);
    put_file("full/c", "C");
    start(_i);

    EXPECT(-EEXIST, rename, "a", "b", false);
    EXPECT(-ENOENT, rename, "missing", "b", true);
    EXPECT(-EISDIR, rename, "a", "empty", true);
    EXPECT(-ENOTDIR, rename, "empty", "a", true);
    EXPECT(-ENOTEMPTY, rename, "empty", "full", true);
    EXPECT(-EINVAL, rename, "full", "full/below", true);
    ck_assert(file_is("a", "A") && file_is("b", "B") && file_is("full/c", "C"));

    MUST(rename, "a", "d", false);
    MUST(rename, "d", "b", true);
    MUST(rename, "full", "empty", true);
    ck_assert(file_is("b", "A") && file_is("empty/c", "C"));
    ck_assert_uint_eq(count_entries("."), 2);
}

START_TEST(sets_only_what_is_given)
{
    put_file("file", "12345");
    ck_assert_int_eq(symlink("file", "link"), 0);
    start(_i);

    struct backend_attr attr = {.known = BACKEND_ATIME | BACKEND_MTIME, .atime = 10, .mtime = 20};
    MUST(setstat, "file", &attr, false);
    MUST(setstat, "file", &((struct backend_attr){.known = BACKEND_MTIME, .mtime = 30}), false);
    ck_assert(last.attr.atime == 10 && last.attr.mtime == 30);
    MUST(setstat, "link", &attr, true);
    ck_assert(S_ISLNK(last.attr.mode) && (last.attr.mtime == 20 || !has_extensions(_i)));
    ck_assert_int_eq(status_of("file").st_mtime, 30);

    attr = (struct backend_attr){.known = BACKEND_SIZE | BACKEND_MODE | BACKEND_GID,
                                 .size = 2,
                                 .mode = 0640,
                                 .gid = getgid()};
    MUST(setstat, "file", &attr, false);
    ck_assert(last.attr.mode == (S_IFREG | 0640) && last.attr.uid == getuid());
    ck_assert(file_is("file", "12"));
    EXPECT(-ENOENT, setstat, "missing", &attr, false);
}

START_TEST(opens)
{
    put_file("old", "12345");
    ck_assert_int_eq(mkdir("folder", 0755), 0);
    start(_i);

    ck_assert_int_eq(try_open("new", O_WRONLY | O_CREAT | O_EXCL, 0664), 0);
    ck_assert_int_eq(try_open("other", O_WRONLY | O_CREAT, 0444), 0);
    ck_assert_uint_eq(status_of("new").st_mode, S_IFREG | 0664);
    ck_assert_uint_eq(status_of("other").st_mode, S_IFREG | 0444);
    ck_assert_int_eq(try_open("old", O_WRONLY | O_CREAT, 0777), 0);
    ck_assert(last.attr.size == 5 && status_of("old").st_mode == (S_IFREG | 0644));

    ck_assert_int_eq(try_open("old", O_WRONLY | O_CREAT | O_EXCL, 0644), -EEXIST);
    ck_assert_int_eq(try_open("missing", O_RDONLY, 0), -ENOENT);
    ck_assert_int_eq(try_open("folder", O_WRONLY, 0), -EISDIR);
    ck_assert_int_eq(try_open("old", O_WRONLY | O_TRUNC, 0), 0);
    ck_assert(last.attr.size == 0 && file_is("old", ""));
    ck_assert_uint_eq(count_entries("."), 4);
}

START_TEST(reads)
{
    enum {
        SIZE = 700001
    };
    g_autofree uint8_t *content = noise(SIZE);
    g_autofree uint8_t *buffer = g_malloc(2 * SIZE);
    ck_assert(g_file_set_contents("file", (char *)content, SIZE, NULL));
    start(_i);

    struct backend_file *file = must_open("file", O_RDONLY);
    MUST(read, file, 0, buffer, 2 * SIZE);
    ck_assert(last.length == SIZE && memcmp(buffer, content, SIZE) == 0);
    MUST(read, file, SIZE, buffer, 10);
    ck_assert_uint_eq(last.length, 0);

    put_file("other", "something else");
    ck_assert_int_eq(rename("other", "file"), 0);
    MUST(read, file, 12345, buffer, 70000);
    ck_assert(last.length == 70000 && memcmp(buffer, content + 12345, 70000) == 0);
    ck_assert_uint_eq(last.attr.size, SIZE);
    EXPECT(-EBADF, write, file, 0, "x", 1);
    MUST(close, file);
}

START_TEST(keeps_the_order_on_a_file)
{
    enum {
        SIZE = 40000,
        STEPS = 150
    };
    g_autofree uint8_t *source = noise(SIZE + STEPS);
    g_autofree uint8_t *model = g_malloc0(2 * SIZE);
    g_autoptr(GRand) random = g_rand_new_with_seed(7);
    struct {
        struct call *call;
        uint8_t *got, *expected;
        size_t length;
    } steps[STEPS] = {0};
    size_t size = 0;
    start(_i);

    struct backend_file *file = backend->ops->open(backend, "file", O_RDWR | O_CREAT, 0644,
                                                   BACKEND_BULK, (struct backend_done){0});
    for (int i = 0; i < STEPS; i++) {
        size_t offset = g_rand_int_range(random, 0, SIZE);
        size_t length = g_rand_int_range(random, 1, SIZE);
        int kind = g_rand_int_range(random, 0, 5);
        if (kind == 0) {
            steps[i].got = g_malloc(length);
            steps[i].length = MIN(length, size - MIN(size, offset));
            steps[i].expected = g_memdup2(model + offset, length);
            steps[i].call = SUBMIT(read, file, offset, steps[i].got, length);
        } else if (kind == 1) {
            size = offset % 3 == 0 ? 0 : offset;
            memset(model + size, 0, 2 * SIZE - size);
            steps[i].call = SUBMIT(fsetstat, file,
                                   &((struct backend_attr){.known = BACKEND_SIZE, .size = size}));
        } else {
            memcpy(model + offset, source + i, length);
            size = MAX(size, offset + length);
            steps[i].call = SUBMIT(write, file, offset, source + i, length);
        }
    }
    SUBMIT(fsetstat, file, &((struct backend_attr){.known = BACKEND_MTIME, .mtime = 99}));
    struct call *synced = SUBMIT(fsync, file);
    struct call *looked = SUBMIT(fstat, file);
    MUST(close, file);

    for (int i = 0; i < STEPS; i++) {
        AWAIT(0, steps[i].call);
        ck_assert_uint_eq(last.length, steps[i].length);
        ck_assert(!steps[i].got || memcmp(steps[i].got, steps[i].expected, last.length) == 0);
        g_free(steps[i].got);
        g_free(steps[i].expected);
    }
    AWAIT(0, synced);
    AWAIT(0, looked);
    ck_assert(last.attr.size == size && last.attr.mtime == 99 && file_holds("file", model, size));
}

START_TEST(a_failed_open_fails_what_is_behind_it)
{
    start(_i);
    char buffer[1];
    struct backend_file *file =
        backend->ops->open(backend, "missing", O_RDWR, 0, BACKEND_PROMPT, (struct backend_done){0});
    struct call *wrote = SUBMIT(write, file, 0, "x", 1);
    EXPECT(-ENOENT, read, file, 0, buffer, 1);
    AWAIT(-ENOENT, wrote);
    EXPECT(-ENOENT, close, file);
}

START_TEST(appends_at_the_real_end)
{
    put_file("log", "one\n");
    start(_i);
    struct backend_file *file = must_open("log", O_WRONLY | O_APPEND);
    append_to_file("log", "two\n");
    SUBMIT(write, file, 4, "three\n", 6);
    SUBMIT(write, file, 10, "four\n", 5);
    MUST(close, file);
    ck_assert(file_is("log", "one\ntwo\nthree\nfour\n"));
}

START_TEST(copies)
{
    put_file("from", "0123456789");
    start(_i);
    struct backend_file *to = must_open("to", O_WRONLY | O_CREAT);
    struct backend_file *from =
        backend->ops->open(backend, "from", O_RDONLY, 0, BACKEND_BULK, (struct backend_done){0});
    SUBMIT(write, to, 0, "abcd", 4);
    struct call *copied = SUBMIT(copy, from, 6, to, 2, 100);
    SUBMIT(close, from);
    SUBMIT(write, to, 3, "!", 1);
    MUST(close, to);
    AWAIT(has_extensions(_i) ? 0 : -ENOTSUP, copied);
    ck_assert_uint_eq(last.length, has_extensions(_i) ? 4 : 0);
    ck_assert(file_is("to", has_extensions(_i) ? "ab6!89" : "abc!"));
    ck_assert_int_eq(bench_state().can_copy, has_extensions(_i));
}

START_TEST(stops)
{
    put_file("file", "x");
    start(_i);
    struct backend_file *file = must_open("file", O_RDONLY);
    for (int i = 0; i < 50; i++)
        SUBMIT(lstat, "file");
    backend->ops->stop(backend);
    EXPECT(-ESHUTDOWN, lstat, "file");
    EXPECT(-ESHUTDOWN, fstat, file);
    ck_assert_int_eq(try_open("file", O_RDONLY, 0), -ESHUTDOWN);
    SUBMIT(close, file);
}

Suite *unit_suite(void)
{
    go_between_prepare();
    Suite *suite = suite_create("contract");
    TCase *tests = bench_case(suite, "contract");
    tcase_add_loop_test(tests, looks, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, lists, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, makes_and_removes_names, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, renames, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, sets_only_what_is_given, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, opens, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, reads, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, keeps_the_order_on_a_file, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, a_failed_open_fails_what_is_behind_it, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, appends_at_the_real_end, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, copies, 0, VARIANT_COUNT);
    tcase_add_loop_test(tests, stops, 0, VARIANT_COUNT);
    return suite;
}

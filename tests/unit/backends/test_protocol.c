/* The SFTP backend's round trips, and its ways with limited and misbehaving servers. */
#include "backends/sftp/client.h"
#include "tests/unit/backends/bench.h"

static unsigned requests_before;

/* Replies wait until round_trips(), so that all that is submitted meanwhile leaves together. */
static void begin_counting(void)
{
    MUST(lstat, "");
    WITH_LOCK(&script_lock);
    requests_before = script.requests;
    script.round_trips = 0;
    script.holds_replies = true;
}

/* Of all up to `call`, where the first round trip must have `requests`. */
static unsigned round_trips(unsigned requests, struct call *call)
{
    WAIT_UNTIL(SCRIPT(requests) >= requests_before + requests);
    go_between_release();
    AWAIT(0, call);
    return SCRIPT(round_trips);
}

static struct backend_file *submit_open(const char *path, int flags, enum backend_lane lane)
{
    return backend->ops->open(backend, path, flags, 0666, lane, (struct backend_done){0});
}

START_TEST(changes_by_name_take_one_round_trip)
{
    bench_start_sftp((struct sftp_settings){0});
    begin_counting();
    ck_assert_uint_eq(round_trips(2, SUBMIT(mkdir, "folder", 0755)), 1);
    begin_counting();
    ck_assert_uint_eq(round_trips(2, SUBMIT(symlink, "folder", "link")), 1);
    begin_counting();
    struct backend_attr attr = {.known = BACKEND_MODE, .mode = 0700};
    ck_assert_uint_eq(round_trips(2, SUBMIT(setstat, "folder", &attr, false)), 1);
    begin_counting();
    ck_assert_uint_eq(round_trips(1, SUBMIT(rename, "link", "other", false)), 1);
}

START_TEST(a_small_file_is_read_or_written_in_two_round_trips)
{
    bench_start_sftp((struct sftp_settings){0});
    begin_counting();
    struct backend_file *file = submit_open("file", O_WRONLY | O_CREAT | O_TRUNC, BACKEND_BULK);
    SUBMIT(write, file, 0, "abc", 3);
    SUBMIT(write, file, 3, "def", 3);
    SUBMIT(fsetstat, file, &((struct backend_attr){.known = BACKEND_ATIME | BACKEND_MTIME}));
    SUBMIT(fstat, file);
    ck_assert_uint_eq(round_trips(3, SUBMIT(close, file)), 2);
    ck_assert_uint_eq(status_of("file").st_mode, S_IFREG | 0666);

    static char buffer[128 << 10];
    begin_counting();
    file = submit_open("file", O_RDONLY, BACKEND_BULK);
    ck_assert_uint_eq(round_trips(2, SUBMIT(read, file, 0, buffer, sizeof buffer)), 2);
    ck_assert_uint_eq(last.length, 6);
    MUST(close, file);
}

START_TEST(a_listing_takes_few_round_trips)
{
    static const struct {
        unsigned entries, round_trips;
    } cases[] = {{150, 2}, {5000, 4}};
    put_file("0", "");
    for (unsigned i = 1; i < cases[_i].entries; i++) {
        g_autofree char *name = g_strdup_printf("entry-%u", i);
        if (link("0", name) < 0)
            ck_abort();
    }
    bench_start_sftp((struct sftp_settings){0});
    begin_counting();
    unsigned counted = round_trips(2, SUBMIT(list, "", BACKEND_PROMPT));
    ck_assert_uint_eq(last.entry_count, cases[_i].entries);
    /* The close follows the last reply, and nobody waits for it. */
    ck_assert_uint_le(counted, cases[_i].round_trips + SCRIPT(of_type[SFTP_CLOSE]));
}

START_TEST(bulk_data_has_its_own_connection_where_it_can)
{
    put_file("file", "x");
    script.is_attended = _i == 1;
    script.extra_dial_error = _i == 2 ? -EACCES : _i == 3 ? -EHOSTDOWN : 0;
    bench_start_sftp((struct sftp_settings){.max_connections = 4});
    WAIT_UNTIL(_i == 0 ? bench_state().connections == 2 : _i == 1 || SCRIPT(dials) == 2);
    char byte;
    struct backend_file *file = must_open("file", O_RDONLY);
    MUST(read, file, 0, &byte, 1);
    MUST(lstat, "file");
    MUST(close, file);
    ck_assert_uint_eq(SCRIPT(of_type_on_bulk[SFTP_READ]), _i == 0);
    ck_assert_uint_eq(SCRIPT(of_type_on_bulk[SFTP_LSTAT]), 0);
    ck_assert_uint_eq(SCRIPT(dials), _i == 1 ? 1 : 2);
}

START_TEST(a_large_file_moves_to_the_bulk_connection_unless_it_was_replaced)
{
    enum {
        PIECE = 128 << 10,
        PIECES = 24
    };
    g_autofree uint8_t *content = noise(PIECES * PIECE);
    g_autofree uint8_t *buffer = g_malloc(PIECES * PIECE);
    ck_assert(g_file_set_contents("file", (char *)content, PIECES * PIECE, NULL));
    script.extra_dial_error = -EHOSTDOWN;
    bench_start_sftp((struct sftp_settings){.max_connections = 2});
    WAIT_UNTIL(SCRIPT(dials) == 2);
    struct backend_file *file = must_open("file", O_RDONLY);
    bool is_replaced = _i;
    if (is_replaced)
        ck_assert(g_file_set_contents("file", "other", -1, NULL));

    SCRIPT(extra_dial_error = 0);
    struct client *client = (struct client *)backend;
    while (bench_state().connections < 2) {
        WITH_LOCK(&client->lock);
        client->connections[1].retry_at = 0;
        pthread_cond_broadcast(&client->link_changed);
    }
    for (size_t i = 0;
         i < PIECES || SCRIPT(of_type_on_bulk[is_replaced ? SFTP_STAT : SFTP_READ]) == 0; i++)
        MUST(read, file, i % PIECES * PIECE, buffer + i % PIECES * PIECE, PIECE);
    MUST(close, file);
    ck_assert(memcmp(buffer, content, PIECES * PIECE) == 0);
    ck_assert_int_eq(SCRIPT(of_type_on_bulk[SFTP_READ]) == 0, is_replaced);
}

START_TEST(a_server_with_few_handles_gets_fewer_and_no_error)
{
    enum {
        FILES = 40
    };
    put_file("file", "text");
    script.max_handles = (unsigned)_i;
    bench_start_sftp((struct sftp_settings){0});
    struct backend_file *idle = must_open("file", O_RDONLY);
    struct backend_file *writer = must_open("written", O_WRONLY | O_CREAT | O_TRUNC);
    MUST(write, writer, 0, "first", 5);

    char buffers[FILES][4];
    struct call *reads[FILES];
    struct call *lists[FILES];
    for (int i = 0; i < FILES; i++) {
        struct backend_file *file = submit_open("file", O_RDONLY, BACKEND_BULK);
        reads[i] = SUBMIT(read, file, 0, buffers[i], 4);
        SUBMIT(close, file);
        lists[i] = SUBMIT(list, "", BACKEND_BULK);
    }
    MUST(write, writer, 5, " second", 7);
    for (int i = 0; i < FILES; i++) {
        AWAIT(0, reads[i]);
        ck_assert_mem_eq(buffers[i], "text", 4);
        AWAIT(0, lists[i]);
    }
    MUST(read, idle, 1, buffers[0], 3);
    MUST(close, idle);
    MUST(close, writer);
    ck_assert(file_is("written", "first second"));
}

START_TEST(a_server_without_setstat_still_empties_files)
{
    put_file("a", "text");
    put_file("b", "text");
    script = (struct script){.flags = {"-P", "setstat,fsetstat,fstat,fsync"}};
    bench_start_sftp((struct sftp_settings){0});
    ck_assert(!bench_state().orders_setstat);
    struct backend_attr empty = {.known = BACKEND_SIZE};
    MUST(setstat, "a", &empty, false);
    EXPECT(-EPERM, setstat, "a", &((struct backend_attr){.known = BACKEND_MODE}), false);

    struct backend_file *file = must_open("b", O_WRONLY);
    SUBMIT(fsetstat, file, &empty);
    SUBMIT(write, file, 0, "x", 1);
    MUST(fsync, file);
    MUST(fstat, file);
    ck_assert_uint_eq(last.attr.size, 1);
    MUST(close, file);
    ck_assert(file_is("a", "") && file_is("b", "x"));
}

static void refuse_second_rename(uint8_t type, struct wire fields, GByteArray *reply)
{
    struct wire from = sftp_get_string(&fields);
    if (type != SFTP_RENAME || from.at[from.left - 1] != '!' || exists("new!"))
        return;
    ck_assert_int_eq(rename("old", "new!"), 0);
    reply_with_status(reply, SFTP_PERMISSION_DENIED, "");
}

START_TEST(a_rename_in_steps_that_fails_puts_the_old_file_back)
{
    put_file("old", "OLD");
    put_file("new!", "NEW");
    script = (struct script){.flags = {"-P", "posix-rename"}, .tamper = refuse_second_rename};
    bench_start_sftp((struct sftp_settings){0});
    EXPECT(-EACCES, rename, "new!", "old", true);
    ck_assert(file_is("old", "OLD") && file_is("new!", "NEW"));
    ck_assert_uint_eq(count_entries("."), 2);
}

static void empty_on_open(uint8_t type, struct wire fields, GByteArray *reply)
{
    (void)reply;
    struct wire name = sftp_get_string(&fields);
    g_autofree char *path = g_strndup((const char *)name.at, name.left);
    if (type == SFTP_OPEN && (sftp_get_u32(&fields) & SFTP_OPEN_WRITE))
        ck_assert_int_eq(truncate(path, 0), 0);
}

START_TEST(a_server_that_empties_what_it_opens_is_found_out_first)
{
    put_file("file", "precious");
    script = (struct script){.hides_extensions = true, .tamper = empty_on_open};
    bench_start_sftp((struct sftp_settings){0});
    ck_assert_int_eq(try_open("file", O_WRONLY | O_APPEND, 0), -ENOTSUP);
    ck_assert(file_is("file", "precious") && count_entries(".") == 1);
    ck_assert_int_eq(try_open("file", O_WRONLY | O_TRUNC, 0), 0);
}

START_TEST(a_server_that_stages_files_keeps_their_folder_in_place)
{
    ck_assert_int_eq(mkdir("folder", 0755), 0);
    script = (struct script){.hides_extensions = true, .tamper = empty_on_open};
    bench_start_sftp((struct sftp_settings){0});
    struct backend_file *file = must_open("folder/file", O_WRONLY | O_CREAT);
    EXPECT(-ENOTSUP, rename, "folder", "moved", true);
    SUBMIT(write, file, 0, "x", 1);
    SUBMIT(fsync, file);
    SUBMIT(fstat, file);
    SUBMIT(close, file);
    MUST(rename, "folder", "moved", true);
    ck_assert_uint_eq(SCRIPT(of_type[SFTP_CLOSE]), SCRIPT(of_type[SFTP_OPEN]));
    ck_assert(file_is("moved/file", "x"));
}

static const struct {
    const char *message;
    uint64_t available, flags;
    int error;
} write_failures[] = {
    {"Failure", 0, 0, -ENOSPC},
    {"Failure", 1 << 20, SFTP_SPACE_READ_ONLY, -EROFS},
    {"Failure", 1 << 20, 0, -EIO},
    {"write /x: disk quota exceeded", 1 << 20, 0, -EDQUOT},
};
static int variant;

static void fail_writes(uint8_t type, struct wire fields, GByteArray *reply)
{
    if (type == SFTP_WRITE)
        reply_with_status(reply, SFTP_FAILURE, write_failures[variant].message);
    if (type != SFTP_EXTENDED || memcmp(sftp_get_string(&fields).at, "statvfs", 7) != 0)
        return;
    uint64_t available = write_failures[variant].available;
    uint64_t space[] = {
        4096, 4096, 1 << 21, available, available, 9, 9, 9, 1, write_failures[variant].flags, 255};
    reply_restart(reply, SFTP_EXTENDED_REPLY);
    for (size_t i = 0; i < G_N_ELEMENTS(space); i++)
        sftp_put_u64(reply, space[i]);
    reply_seal(reply);
}

START_TEST(a_failed_write_gets_its_cause)
{
    variant = _i;
    script.tamper = fail_writes;
    bench_start_sftp((struct sftp_settings){0});
    struct backend_file *file = must_open("file", O_WRONLY | O_CREAT);
    struct call *wrote = SUBMIT(write, file, 0, "x", 1);
    SUBMIT(close, file);
    AWAIT(write_failures[_i].error, wrote);
}

START_TEST(modes_bind)
{
    put_file("file", "x");
    ck_assert_int_eq(chmod("file", 0444), 0);
    bench_start_sftp((struct sftp_settings){.disable_hardlink = true});
    ck_assert_int_eq(try_open("file", O_WRONLY, 0), -EACCES);
    struct backend_attr attr = {.known = BACKEND_UID, .uid = getuid() + 1};
    EXPECT(-EPERM, setstat, "file", &attr, false);
    EXPECT(-EPERM, link, "file", "twin");
}

START_TEST(finds_the_folder_as_typed)
{
    static const char *const folders[] = {"sub", "~/sub", "./sub/", "link"};
    ck_assert(mkdir("sub", 0755) == 0 && symlink("sub", "link") == 0);
    put_file("sub/file", "");
    bench_start_sftp((struct sftp_settings){.folder = folders[_i]});
    MUST(lstat, "file");
    MUST(lstat, "");
    ck_assert(S_ISDIR(last.attr.mode));
}

START_TEST(a_failed_start_says_why)
{
    static const struct {
        const char *folder, *banner, *text;
        int error;
    } cases[] = {
        {"missing", NULL, "bench:missing: no such folder", -ENOENT},
        {"file", NULL, "bench:file is not a folder", -ENOTDIR},
        {"", "Welcome, friend!\n", "printed \"Welcome, friend!\"", -EPROTO},
    };
    put_file("file", "");
    script.banner = cases[_i].banner;
    bench_make_sftp((struct sftp_settings){.folder = cases[_i].folder});
    struct problem problem;
    ck_assert_int_eq(backend->ops->start(backend, &problem), cases[_i].error);
    ck_assert_msg(strstr(problem.text, cases[_i].text), "%s", problem.text);
}

START_TEST(delay_connect_logs_in_at_the_first_operation)
{
    bench_start_sftp((struct sftp_settings){.folder = "", .delay_connect = true});
    ck_assert_uint_eq(SCRIPT(dials), 0);
    MUST(lstat, "");
    ck_assert_uint_eq(SCRIPT(dials), 1);
}

static void garble_reads(uint8_t type, struct wire fields, GByteArray *reply)
{
    (void)fields;
    if (type != SFTP_READ)
        return;
    if (variant == 0) {
        reply->data[0] = 0x7f; /* longer than any packet */
    } else if (variant == 1) {
        reply->data[5] ^= 0x55; /* an id that was never used */
    } else if (variant == 2) {
        reply->data[4] = SFTP_HANDLE;
    } else if (variant == 3) {
        g_byte_array_set_size(reply, reply->len - 1);
        reply_seal(reply);
    } else {
        reply_restart(reply, SFTP_DATA);
        sftp_put_text(reply, "more than was asked for");
        reply_seal(reply);
    }
}

START_TEST(a_malformed_reply_fails_only_its_own_operation)
{
    put_file("file", "text");
    variant = _i;
    script.tamper = garble_reads;
    bench_start_sftp((struct sftp_settings){0});
    struct backend_file *file = must_open("file", O_RDONLY);
    g_autofree char *buffer = g_malloc(4);
    EXPECT(-EIO, read, file, 0, buffer, 4);
    MUST(fstat, file);
    MUST(close, file);
}

static void put_entry(GByteArray *reply, const char *name, size_t length, const char *long_name)
{
    sftp_put_string(reply, name, length);
    sftp_put_text(reply, long_name);
    sftp_put_attr(reply, &(struct backend_attr){.known = BACKEND_SIZE, .size = UINT64_MAX});
}

/* Variant 1 never comes to an end. */
static void invent_entries(uint8_t type, struct wire fields, GByteArray *reply)
{
    (void)fields;
    if (type != SFTP_READDIR || (reply->data[4] != SFTP_NAME && variant == 0))
        return;
    g_autofree char *too_long = g_strnfill(256, 'n');
    reply_restart(reply, SFTP_NAME);
    sftp_put_u32(reply, 6);
    put_entry(reply, "../escape", 9, "");
    put_entry(reply, "..", 2, "");
    put_entry(reply, "", 0, "");
    put_entry(reply, "nul\0byte", 8, "");
    put_entry(reply, too_long, 256, "");
    put_entry(reply, "fine", 4, "drwxr-xr-x    7 me  us  0 Jan  1  1970 fine");
    reply_seal(reply);
}

START_TEST(a_listing_keeps_only_names_that_a_file_can_have)
{
    variant = 0;
    script.tamper = invent_entries;
    bench_start_sftp((struct sftp_settings){0});
    MUST(list, "", BACKEND_PROMPT);
    ck_assert_uint_eq(last.entry_count, 1);
    const struct backend_attr *attr = &listed("fine")->attr;
    ck_assert(S_ISDIR(attr->mode) && attr->links == 7 && !(attr->known & BACKEND_SIZE));
}

START_TEST(an_endless_listing_ends)
{
    variant = 1;
    script.tamper = invent_entries;
    bench_make_sftp((struct sftp_settings){0});
    ((struct client *)backend)->listing_budget = 100000;
    bench_start();
    EXPECT(-EOVERFLOW, list, "", BACKEND_PROMPT);
    SCRIPT(tamper = NULL);
    MUST(list, "", BACKEND_PROMPT);
}

static void hide_attributes(uint8_t type, struct wire fields, GByteArray *reply)
{
    (void)type;
    (void)fields;
    if (reply->data[4] != SFTP_ATTRS)
        return;
    reply_restart(reply, SFTP_ATTRS);
    sftp_put_u32(reply, 0);
    reply_seal(reply);
}

START_TEST(does_without_attributes)
{
    put_file("file", "text");
    script.tamper = hide_attributes;
    bench_start_sftp((struct sftp_settings){0});
    MUST(lstat, "");
    ck_assert(S_ISDIR(last.attr.mode));
    char buffer[10];
    struct backend_file *file = must_open("file", O_RDONLY);
    MUST(read, file, 0, buffer, sizeof buffer);
    ck_assert(last.length == 4 && S_ISREG(last.attr.mode) && !(last.attr.known & BACKEND_SIZE));
    MUST(close, file);
}

static void hide_proc(uint8_t type, struct wire fields, GByteArray *reply)
{
    struct wire path = sftp_get_string(&fields);
    if (type != SFTP_STAT)
        return;
    if (path.left == 10 && memcmp(path.at, "/proc/self", 10) == 0 && variant == 1) {
        reply_with_status(reply, SFTP_NO_SUCH_FILE, "");
    } else if (path.left == 1) {
        reply_restart(reply, SFTP_ATTRS);
        sftp_put_attr(reply,
                      &(struct backend_attr){.known = BACKEND_UID | BACKEND_GID, .uid = 4242});
        reply_seal(reply);
    }
}

START_TEST(finds_the_account_where_the_login_folder_is_anothers)
{
    variant = _i;
    script.tamper = hide_proc;
    bench_make_sftp((struct sftp_settings){0});
    backend->ops->find_account(backend, true);
    bench_start();
    struct backend_state state = bench_state();
    ck_assert(state.knows_account && state.account_uid == getuid() &&
              state.account_gid == getgid());
    ck_assert_uint_eq(SCRIPT(of_type[SFTP_REMOVE]), _i);
}

Suite *unit_suite(void)
{
    go_between_prepare();
    Suite *suite = suite_create("protocol");
    TCase *speed = bench_case(suite, "round-trips");
    tcase_add_test(speed, changes_by_name_take_one_round_trip);
    tcase_add_test(speed, a_small_file_is_read_or_written_in_two_round_trips);
    tcase_add_loop_test(speed, a_listing_takes_few_round_trips, 0, 2);
    tcase_add_loop_test(speed, bulk_data_has_its_own_connection_where_it_can, 0, 4);
    tcase_add_loop_test(speed, a_large_file_moves_to_the_bulk_connection_unless_it_was_replaced, 0,
                        2);

    TCase *limited = bench_case(suite, "limited");
    tcase_add_loop_test(limited, a_server_with_few_handles_gets_fewer_and_no_error, 1, 5);
    tcase_add_test(limited, a_server_without_setstat_still_empties_files);
    tcase_add_test(limited, a_rename_in_steps_that_fails_puts_the_old_file_back);
    tcase_add_test(limited, a_server_that_empties_what_it_opens_is_found_out_first);
    tcase_add_loop_test(limited, a_failed_write_gets_its_cause, 0, G_N_ELEMENTS(write_failures));
    tcase_add_test(limited, a_server_that_stages_files_keeps_their_folder_in_place);
    tcase_add_test(limited, modes_bind);
    tcase_add_test(limited, does_without_attributes);

    TCase *start = bench_case(suite, "start");
    tcase_add_loop_test(start, finds_the_folder_as_typed, 0, 4);
    tcase_add_loop_test(start, a_failed_start_says_why, 0, 3);
    tcase_add_test(start, delay_connect_logs_in_at_the_first_operation);
    tcase_add_loop_test(start, finds_the_account_where_the_login_folder_is_anothers, 0, 2);

    TCase *hostile = bench_case(suite, "hostile");
    tcase_add_loop_test(hostile, a_malformed_reply_fails_only_its_own_operation, 0, 5);
    tcase_add_test(hostile, a_listing_keeps_only_names_that_a_file_can_have);
    tcase_add_test(hostile, an_endless_listing_ends);
    return suite;
}

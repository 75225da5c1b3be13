#include "fs/control/client.h"
#include "fs/control/server.h"
#include "tests/unit/cli/expect.h"

#include <unistd.h>

static struct control_server *server;
static struct problem problem;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static unsigned waiting; /* lock */

/* `sync` waits until its caller gives up. All else gives its paths back as rows. */
static int answer(void *context, const struct control_call *call, json_object **result,
                  struct problem *cause)
{
    (void)context;
    if (call->request.command == REQUEST_SYNC) {
        WITH_LOCK(&lock);
        waiting++;
        while (lock_wait(&changed, &lock, &call->caller, false) == 0)
            continue;
        waiting--;
        return problem_set(cause, -EINTR, "gave up");
    }
    for (char **path = call->request.paths; path && *path; path++) {
        json_object *row = json_object_new_object();
        json_put_text(row, "path", *path);
        channel_reply(&call->channel, "row", row);
    }
    *result = json_object_new_object();
    return 0;
}

static void await_waiting(unsigned count)
{
    WITH_LOCK(&lock);
    while (waiting != count)
        lock_wait_for(&changed, &lock, 0.005);
}

static void start_server(void)
{
    ck_assert_int_eq(control_server_new((struct control_handler){.answer = answer}, &server, NULL),
                     0);
}

static void stop_server(void)
{
    control_server_free(g_steal_pointer(&server));
}

static void collect(void *paths, json_object *row)
{
    g_ptr_array_add(paths, json_dup_text(row, "path"));
}

static int ask(const struct request *request, GPtrArray *paths)
{
    char point[] = "/mnt";
    struct mounted mount = {.point = point, .owner = geteuid()};
    g_autoptr(json_object) result = NULL;
    return control_ask_at(control_server_address(server), &mount, request,
                          (struct control_listener){.row = collect, .context = paths}, &result,
                          &problem);
}

static struct channel send_raw(const char *bytes)
{
    struct channel channel = {.fd = socket(AF_UNIX, SOCK_STREAM, 0)};
    struct sockaddr_un address;
    socklen_t length = channel_address(control_server_address(server), &address);
    ck_assert_int_eq(connect(channel.fd, (struct sockaddr *)&address, length), 0);
    send(channel.fd, bytes, strlen(bytes), MSG_NOSIGNAL);
    return channel;
}

static void expect_refusal(const char *bytes, const char *words)
{
    g_auto(control_channel) channel = send_raw(bytes);
    g_autoptr(json_object) reply = NULL;
    ck_assert_int_eq(channel_receive(&channel, &reply), 0);
    g_autofree char *error = json_dup_text(reply, "error");
    ck_assert_ptr_nonnull(error);
    expect_words(error, words);
}

#define SLOW_REQUEST "{\"command\":\"sync\"}\n"

START_TEST(odd_names_cross_the_wire)
{
    g_auto(GStrv) names = g_strsplit("|a\nb|\xff/\\xff|-\"", "|", -1);
    g_autoptr(GPtrArray) paths = g_ptr_array_new_with_free_func(g_free);
    ck_assert_int_eq(ask(&(struct request){REQUEST_LS, .paths = names}, paths), 0);
    g_ptr_array_add(paths, NULL);
    ck_assert(g_strv_equal((const char *const *)names, (const char *const *)paths->pdata));
}
END_TEST

START_TEST(slow_and_silent_clients_hold_up_nobody)
{
    g_auto(control_channel) silent = send_raw("{");
    g_auto(control_channel) slow = send_raw(SLOW_REQUEST);
    await_waiting(1);
    ck_assert_int_eq(ask(&(struct request){.command = REQUEST_STATUS}, NULL), 0);
    stop_server();
    ck_assert_uint_eq(waiting, 0);
    struct json_object *reply = NULL;
    ck_assert_int_eq(channel_receive(&silent, &reply), -ECONNRESET);
    ck_assert_int_eq(channel_receive(&slow, &reply), -ECONNRESET);
}
END_TEST

START_TEST(a_client_that_goes_away_cancels_its_command)
{
    g_auto(control_channel) channel = send_raw(SLOW_REQUEST);
    await_waiting(1);
    channel_clear(&channel);
    await_waiting(0);
    ck_assert_int_eq(ask(&(struct request){.command = REQUEST_STATUS}, NULL), 0);
}
END_TEST

START_TEST(one_command_too_many_is_refused)
{
    struct channel channels[CONTROL_MAX_CLIENTS];
    for (size_t i = 0; i < G_N_ELEMENTS(channels); i++)
        channels[i] = send_raw("");
    ck_assert_int_lt(ask(&(struct request){.command = REQUEST_STATUS}, NULL), 0);
    expect_words(problem.text, "busy");
    for (size_t i = 0; i < G_N_ELEMENTS(channels); i++)
        channel_clear(&channels[i]);
}
END_TEST

START_TEST(neither_side_talks_to_another_user)
{
    const uid_t nobody = 65534;
    const struct request status = {.command = REQUEST_STATUS};
    ck_assert_int_eq(seteuid(nobody), 0);
    ck_assert_int_lt(ask(&status, NULL), 0);
    expect_words(problem.text, "belongs to another user");

    stop_server();
    start_server();
    ck_assert_int_eq(seteuid(0), 0);
    ck_assert_int_eq(ask(&status, NULL), -EPERM);
    expect_words(problem.text, "who did not mount it");
}
END_TEST

static const struct {
    const char *bytes, *words;
} bad_requests[] = {
    {"status\n", "no request that it can read"},
    {"[]\n", "no request that it can read"},
    {"{\"a\":[[[[[[[[[[1]]]]]]]]]]}\n", "no request that it can read"},
    {"{\"command\":\"dance\"}\n", "knows no command 'dance'"},
    {"{\"command\":\"act\",\"paths\":[\"\"]}\n", "knows no action"},
    {"{\"command\":\"ls\"}\n", "no paths"},
    {"{\"command\":\"ls\",\"paths\":[\"a/../..\"]}\n", "no path within the mount"},
    {"{\"command\":\"ls\",\"paths\":[\"/etc\"]}\n", "no path within the mount"},
    {"{\"command\":\"ls\",\"paths\":[\"a\\u0000\"]}\n", "no text"},
    {"{\"command\":\"set\",\"cache_size\":-1}\n", "out of range"},
    {"{\"command\":\"set\",\"refresh\":\"1\"}\n", "out of range"},
    {"{\"command\":\"set\",\"policy\":\"bound\"}\n", "bound"},
};

START_TEST(a_bad_request_is_refused)
{
    expect_refusal(bad_requests[_i].bytes, bad_requests[_i].words);
}
END_TEST

START_TEST(both_sides_keep_to_the_size_limit)
{
    g_autofree char *endless = g_strnfill(CHANNEL_MAX_MESSAGE, 'a');
    expect_refusal(endless, "at most 4 MiB");
    ck_assert_int_eq(ask(&(struct request){REQUEST_LS, .paths = (char *[]){endless, NULL}}, NULL),
                     -EMSGSIZE);
}
END_TEST

static const char table[] = "1 1 8:1 / / rw - ext4 /dev/sda rw\n"
                            "2 1 0:50 / /proc/a\\040b rw shared:1 - fuse.landlordfs "
                            "me@host:x\\040y rw,user_id=1000,group_id=5\n"
                            "3 1 0:50 /sub /dev/shm rw - fuse.landlordfs me@host: rw,user_id=1000\n"
                            "4 1 0:51 / /dev/pts rw - fuse.landlordfs covered: rw,user_id=0\n"
                            "5 4 0:52 / /dev/pts rw - tmpfs  rw\n"
                            "6 1 0:53 / /sys rw - autofs systemd-1 rw\n"
                            "7 6 0:54 / /sys rw - fuse.landlordfs auto: rw,user_id=0\n";

static const struct {
    const char *path, *source, *inside;
} places[] = {
    {"/proc/a b", "me@host:x y", ""},
    {"/proc//a b/./x/../y/", "me@host:x y", "y"},
    {"/proc/self/root/proc/a b/z", "me@host:x y", "z"},
    {"/dev/shm/f", "me@host:x y", "sub/f"},
    {"/sys/../sys/f", "auto:", "f"},
    {"/proc/a b/..", NULL, NULL},
    {"/proc/a bc", NULL, NULL},
    {"/dev/pts", NULL, NULL},
    {"", NULL, NULL},
};

START_TEST(a_path_leads_to_its_mount)
{
    g_autoptr(GPtrArray) mounts = mounts_parse(table);
    const struct mounted *mount = NULL;
    g_autofree char *inside = NULL;
    int error = mounts_locate(mounts, places[_i].path, &mount, &inside, &problem);
    ck_assert_pstr_eq(error ? NULL : mount->source, places[_i].source);
    ck_assert_pstr_eq(inside, places[_i].inside);
}
END_TEST

Suite *unit_suite(void)
{
    TCase *all = tcase_create("all");
    tcase_add_checked_fixture(all, start_server, stop_server);
    tcase_add_test(all, odd_names_cross_the_wire);
    tcase_add_test(all, slow_and_silent_clients_hold_up_nobody);
    tcase_add_test(all, a_client_that_goes_away_cancels_its_command);
    tcase_add_test(all, one_command_too_many_is_refused);
    add_rows(all, a_bad_request_is_refused, bad_requests);
    tcase_add_test(all, both_sides_keep_to_the_size_limit);
    add_rows(all, a_path_leads_to_its_mount, places);
    if (geteuid() == 0)
        tcase_add_test(all, neither_side_talks_to_another_user);
    Suite *suite = suite_create("control");
    suite_add_tcase(suite, all);
    return suite;
}

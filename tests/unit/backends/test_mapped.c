/* The backend that maps owners, modes and links, in front of a server with other ids than ours. */
#include "backends/mapped.h"
#include "tests/unit/backends/bench.h"

#include <pwd.h>

/* In OpenSSH's attributes: after the length, the type, the id, the flags and the size. */
#define OWNER_AT 21

enum {
    ACCOUNT = 4242,
    STRANGER = 4343,
};

static struct backend_attr last_set; /* script_lock */

/* Every file is the account's, except one whose name ends in '?'. */
static void invent_owners(uint8_t type, struct wire fields, GByteArray *reply)
{
    struct wire path = sftp_get_string(&fields);
    if (type == SFTP_SETSTAT) {
        last_set = sftp_get_attr(&fields);
        reply_with_status(reply, SFTP_OK, "");
    } else if (reply->data[4] == SFTP_ATTRS) {
        uint32_t id = GUINT32_TO_BE(path.at[path.left - 1] == '?' ? STRANGER : ACCOUNT);
        memcpy(reply->data + OWNER_AT, (uint32_t[]){id, id}, 2 * sizeof id);
    }
}

static int make(struct mapped_settings settings, struct problem *problem)
{
    script.tamper = invent_owners;
    bench_make_sftp((struct sftp_settings){0});
    return mapped_backend_new(&settings, g_steal_pointer(&backend), &backend, problem);
}

static void start(struct mapped_settings settings)
{
    put_file("own", "text");
    put_file("whose?", "");
    ck_assert_int_eq(make(settings, NULL), 0);
    bench_start();
}

static int change_owner(uint32_t uid, uint32_t gid)
{
    struct backend_attr attr = {.known = BACKEND_UID | BACKEND_GID, .uid = uid, .gid = gid};
    return CALL(setstat, "own", &attr, false);
}

static bool was_set_to(uint32_t uid, uint32_t gid)
{
    WITH_LOCK(&script_lock);
    return last_set.uid == uid && last_set.gid == gid;
}

START_TEST(the_accounts_files_are_the_users)
{
    start((struct mapped_settings){.ids = MAPPED_IDS_USER});
    MUST(lstat, "own");
    ck_assert(last.attr.uid == getuid() && last.attr.gid == getgid());
    MUST(lstat, "whose?");
    ck_assert_uint_eq(last.attr.uid, STRANGER);
    ck_assert(change_owner(getuid(), STRANGER) == 0 && was_set_to(ACCOUNT, STRANGER));
}

START_TEST(a_file_maps_ids_both_ways)
{
    bool ignores = _i;
    g_autofree char *table =
        g_strdup_printf(_i ? "%s:x:%d:1::/:/bin/sh\nno-such-user:7\n" : "# note\r\n%s:%d\r\n",
                        getpwuid(getuid())->pw_name, ACCOUNT);
    put_file("uids", table);
    start((struct mapped_settings){
        .ids = MAPPED_IDS_FILE, .uid_file = "uids", .ignore_unmapped = ignores});
    MUST(lstat, "own");
    ck_assert(last.attr.uid == getuid() && last.attr.gid == ACCOUNT);
    ck_assert(change_owner(getuid(), 5) == 0 && was_set_to(ACCOUNT, 5));
    EXPECT(ignores ? 0 : -EPERM, lstat, "whose?");
    ck_assert_int_eq(change_owner(STRANGER, 6), ignores ? 0 : -EPERM);
    ck_assert_int_eq(was_set_to(STRANGER, 6), ignores);
}

START_TEST(a_bad_file_is_refused_with_its_line)
{
    static const struct {
        const char *content, *text;
        mode_t mode;
    } cases[] = {
        {"\nroot\n", "uids:2: write a local name", 0644},
        {"root:-1\n", "uids:1: write a local name", 0644},
        {"no-such-user:7\n", "uids:1: this machine has no such name", 0644},
        {"root:7\n", "others can change uids", 0666},
    };
    put_file("uids", cases[_i].content);
    ck_assert_int_eq(chmod("uids", cases[_i].mode), 0);
    struct problem problem;
    ck_assert_int_lt(
        make((struct mapped_settings){.ids = MAPPED_IDS_FILE, .uid_file = "uids"}, &problem), 0);
    ck_assert_msg(strstr(problem.text, cases[_i].text), "%s", problem.text);
}

START_TEST(a_fixed_owner_is_shown_and_never_sent)
{
    start((struct mapped_settings){.has_uid = true, .uid = 77, .has_umask = true, .umask = 027});
    MUST(list, "", BACKEND_PROMPT);
    ck_assert(listed("own")->attr.uid == 77 && listed("own")->attr.mode == (S_IFREG | 0750));
    ck_assert(change_owner(77, 5) == 0 && was_set_to(ACCOUNT, 5));
}

START_TEST(follows_the_links_that_lead_somewhere)
{
    ck_assert(symlink("own", "good") == 0 && symlink("missing", "dangling") == 0);
    start((struct mapped_settings){.follow_symlinks = true});
    MUST(lstat, "good");
    ck_assert(S_ISREG(last.attr.mode));
    MUST(lstat, "dangling");
    ck_assert(S_ISLNK(last.attr.mode));
    EXPECT(-ENOENT, lstat, "missing");
    MUST(list, "", BACKEND_PROMPT);
    ck_assert(listed("good")->attr.size == 4 && S_ISLNK(listed("dangling")->attr.mode));
}

START_TEST(makes_absolute_links_relative)
{
    static const struct {
        const char *link, *tail, *shown;
    } cases[] = {
        {"link", "/a/file", "a/file"},
        {"a/b/link", "/a/file", "../file"},
        {"a/b/link", "/ab/b", "../../ab/b"},
        {"a/link", "/a", "."},
        {"a/link", "", "../"},
        {"link", "-beside/file", NULL},
    };
    g_autofree char *target = g_strconcat(bench_folder, cases[_i].tail, NULL);
    ck_assert(g_mkdir_with_parents("a/b", 0755) == 0 && symlink(target, cases[_i].link) == 0);
    start((struct mapped_settings){.transform_symlinks = true});
    MUST(readlink, cases[_i].link);
    ck_assert_str_eq(last.target, cases[_i].shown ? cases[_i].shown : target);
}

Suite *unit_suite(void)
{
    go_between_prepare();
    Suite *suite = suite_create("mapped");
    TCase *tests = bench_case(suite, "mapped");
    tcase_add_test(tests, the_accounts_files_are_the_users);
    tcase_add_loop_test(tests, a_file_maps_ids_both_ways, 0, 2);
    tcase_add_loop_test(tests, a_bad_file_is_refused_with_its_line, 0, 4);
    tcase_add_test(tests, a_fixed_owner_is_shown_and_never_sent);
    tcase_add_test(tests, follows_the_links_that_lead_somewhere);
    tcase_add_loop_test(tests, makes_absolute_links_relative, 0, 6);
    return suite;
}

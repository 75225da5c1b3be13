/* What can be told without a server. tests/mount/test_connecting*.py has the logins. */
#include "backends/ssh/blob.h"
#include "backends/ssh/password.h"
#include "backends/ssh/transcript.h"
#include "base/io.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

static const struct {
    const char *text;
    enum failure failure;
    const char *detail;
} transcripts[] = {
    {"debug1: Connecting\r\nssh: connect to host a port 22: Permission denied\r\n",
     FAILURE_UNREACHABLE, "ssh: connect to host a port 22: Permission denied"},
    {"me@gate: Permission denied (publickey).\r\nkex_exchange_identification: closed\r\n",
     FAILURE_REFUSED, "me@gate: Permission denied (publickey)."},
    {"stdio forwarding failed\r\nConnection closed by UNKNOWN port 65535\r\n", FAILURE_UNREACHABLE,
     "stdio forwarding failed"},
    {"Permission denied, please try again.\r\nAuthenticated to a\r\nBroken pipe\r\n",
     FAILURE_UNREACHABLE, "Broken pipe"},
    {"@ WARNING: REMOTE HOST IDENTIFICATION HAS CHANGED! @\r\nHost key verification failed.\r\n",
     FAILURE_KEY_CHANGED, ""},
    {"@ WARNING: REMOTE HOST IDENTIFICATION HAS CHANGED! @\r\nAuthenticated to gate\r\n"
     "Host key verification failed.\r\n",
     FAILURE_KEY_UNKNOWN, ""},
};

START_TEST(a_transcript_gives_the_cause_however_it_is_cut_up)
{
    struct transcript transcript = {0};
    for (const char *at = transcripts[_i].text; *at; at++)
        transcript_add(&transcript, at, 1);
    ck_assert_int_eq(transcript.failure, transcripts[_i].failure);
    ck_assert_str_eq(transcript.detail, transcripts[_i].detail);
}

START_TEST(a_security_key_involves_the_user)
{
    const char *plain = "debug1: Server accepts key: id ED25519 SHA256:x\n";
    const char *touched = "debug1: Server accepts key: id ED25519-SK SHA256:x authenticator\n";
    struct transcript transcript = {0};
    transcript_add(&transcript, plain, strlen(plain));
    ck_assert(!transcript.involved_user);
    transcript_add(&transcript, touched, strlen(touched));
    ck_assert(transcript.awaits_user);
    transcript_add(&transcript, plain, strlen(plain));
    ck_assert(!transcript.awaits_user && transcript.involved_user);
}

START_TEST(a_truncated_string_is_empty_and_so_is_the_rest)
{
    static const uint8_t bytes[] = {0, 0, 0, 2, 'o', 'k', 0xff, 0xff, 0xff, 0xff, 'x'};
    struct blob blob = {bytes, sizeof bytes};
    ck_assert(blob_equals(blob_take_string(&blob), "ok"));
    ck_assert_uint_eq(blob_take_string(&blob).length, 0);
    ck_assert_uint_eq(blob.length, 0);
}

static int read_password_from(const char *input, char **password)
{
    auto_fd fd = memfd_create("input", MFD_CLOEXEC);
    ck_assert_int_eq(io_write_at(fd, input, strlen(input), 0), 0);
    return password_read(fd, password, NULL);
}

START_TEST(a_password_is_one_line_of_limited_length)
{
    static const char *const inputs[] = {" a b ", " a b \n", " a b \r\nmore\n"};
    char *password = NULL;
    for (size_t i = 0; i < G_N_ELEMENTS(inputs); i++) {
        ck_assert_int_eq(read_password_from(inputs[i], &password), 0);
        ck_assert_str_eq(password, " a b ");
        password_free(password);
    }
    g_autofree char *too_long = g_strnfill(1024, 'x');
    ck_assert_int_eq(read_password_from(too_long, &password), -EINVAL);
    ck_assert_int_eq(read_password_from("", &password), -EINVAL);
}

START_TEST(an_option_is_known_in_any_case_and_cannot_carry_another)
{
    ck_assert(ssh_is_option("serveraliveINTERVAL"));
    ck_assert(!ssh_is_option("Include"));
    struct ssh_settings settings = {.host = "a", .options = (const char *[]){"Port=1", NULL}};
    ck_assert_int_eq(target_check(&settings, NULL), 0);
    settings.options = (const char *[]){"Port=1\nProxyCommand=x", NULL};
    ck_assert_int_eq(target_check(&settings, NULL), -EINVAL);
}

START_TEST(the_remote_is_named_as_ssh_resolves_it)
{
    struct ssh_settings settings = {
        .host = "alias",
        .port = 2222,
        .config = "/dev/null",
        .options = (const char *[]){"hostname=Real.Example", "User=me", "Port=1", NULL},
    };
    struct dialer *dialer = NULL;
    ck_assert_int_eq(ssh_dialer_new(&settings, &dialer, NULL), 0);
    ck_assert_str_eq(ssh_dialer_remote(dialer), "me@real.example:2222");
    dialer->ops->free(dialer);
}

Suite *unit_suite(void)
{
    TCase *tests = tcase_create("ssh");
    tcase_add_loop_test(tests, a_transcript_gives_the_cause_however_it_is_cut_up, 0,
                        G_N_ELEMENTS(transcripts));
    tcase_add_test(tests, a_security_key_involves_the_user);
    tcase_add_test(tests, a_truncated_string_is_empty_and_so_is_the_rest);
    tcase_add_test(tests, a_password_is_one_line_of_limited_length);
    tcase_add_test(tests, an_option_is_known_in_any_case_and_cannot_carry_another);
    tcase_add_test(tests, the_remote_is_named_as_ssh_resolves_it);
    Suite *suite = suite_create("ssh");
    suite_add_tcase(suite, tests);
    return suite;
}

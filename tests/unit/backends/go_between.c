#include "tests/unit/backends/go_between.h"

#include "backends/sftp/protocol.h"
#include "base/lock.h"

#include <check.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define TYPE_AT 4
#define ID_AT 5
#define FIELDS_AT 9

struct script script;
pthread_mutex_t script_lock = PTHREAD_MUTEX_INITIALIZER;

static char *server_program;
static GList *sessions; /* script_lock */

struct go_between {
    struct dialer dialer;
    char *login_folder;
};

struct session {
    struct stream stream;
    pid_t server;
    int socket;
    int wake_fd;
    bool is_bulk;
    bool is_cut;
    bool is_new_burst; /* the client has read since it last wrote */
    unsigned handles;
    GByteArray *requests, *replies;
};

void go_between_prepare(void)
{
    const char *command[] = {UNPACK_PACKAGE, "openssh-server", "openssh-sftp-server", NULL};
    g_autofree char *root = NULL;
    int status = 0;
    if (!g_spawn_sync(NULL, (char **)command, NULL, 0, NULL, NULL, &root, NULL, &status, NULL) ||
        status != 0)
        abort();
    server_program = g_build_filename(g_strchomp(root), "usr/lib/openssh/sftp-server", NULL);
}

void reply_restart(GByteArray *reply, uint8_t type)
{
    g_byte_array_set_size(reply, FIELDS_AT);
    reply->data[TYPE_AT] = type;
}

void reply_seal(GByteArray *reply)
{
    uint32_t length = GUINT32_TO_BE(reply->len - TYPE_AT);
    memcpy(reply->data, &length, sizeof length);
}

void reply_with_status(GByteArray *reply, uint32_t status, const char *message)
{
    reply_restart(reply, SFTP_STATUS);
    sftp_put_u32(reply, status);
    sftp_put_text(reply, message);
    sftp_put_text(reply, "");
    reply_seal(reply);
}

static void exchange(const struct session *session, struct wire request, GByteArray *reply)
{
    uint32_t length = 0;
    if (send(session->socket, request.at, request.left, MSG_NOSIGNAL) != (ssize_t)request.left ||
        recv(session->socket, &length, sizeof length, MSG_WAITALL | MSG_PEEK) != sizeof length)
        ck_abort_msg("sftp-server has ended");
    g_byte_array_set_size(reply, TYPE_AT + GUINT32_FROM_BE(length));
    if (recv(session->socket, reply->data, reply->len, MSG_WAITALL) != reply->len)
        ck_abort_msg("sftp-server has ended within a reply");
}

static void shorten(GByteArray *reply)
{
    struct wire fields = {reply->data + FIELDS_AT, reply->len - FIELDS_AT, false};
    struct wire data = sftp_get_string(&fields);
    size_t length = MIN(data.left, script.max_read);
    g_autofree void *kept = g_memdup2(data.at, length);
    reply_restart(reply, SFTP_DATA);
    sftp_put_string(reply, kept, length);
    reply_seal(reply);
}

static void answer(struct session *session, struct wire request, GByteArray *reply)
{
    uint8_t type = request.at[TYPE_AT];
    bool opens = type == SFTP_OPEN || type == SFTP_OPENDIR;
    if (opens && script.max_handles && session->handles >= script.max_handles) {
        g_byte_array_append(reply, request.at, FIELDS_AT);
        reply_with_status(reply, SFTP_FAILURE, "Failure");
        return;
    }
    exchange(session, request, reply);
    session->handles += reply->data[TYPE_AT] == SFTP_HANDLE;
    session->handles -= type == SFTP_CLOSE;
    if (script.max_read && reply->data[TYPE_AT] == SFTP_DATA)
        shorten(reply);
    if (script.tamper)
        script.tamper(type, (struct wire){request.at + FIELDS_AT, request.left - FIELDS_AT, false},
                      reply);
}

static void pass(struct session *session, struct wire request)
{
    uint8_t type = request.at[TYPE_AT];
    script.of_type[type]++;
    script.of_type_on_bulk[type] += session->is_bulk;
    bool cuts = ++script.requests == script.cut_at || type == script.cut_type;
    g_autoptr(GByteArray) reply = g_byte_array_new();
    if (!cuts || script.cut != CUT_BEFORE)
        answer(session, request, reply);
    if (!cuts) {
        g_byte_array_append(session->replies, reply->data, reply->len);
        return;
    }
    session->is_cut = true;
    script.cuts++;
    script.cut_type = 0;
    script.dial_error = script.dial_error_after_cut;
    if (script.cut == CUT_AFTER_BURST)
        g_byte_array_set_size(session->replies, 0);
}

static ssize_t session_write(struct stream *stream, const void *data, size_t length)
{
    struct session *session = (struct session *)stream;
    WITH_LOCK(&script_lock);
    if (session->is_cut)
        return -EPIPE;
    if (script.is_silent)
        return (ssize_t)length;
    script.round_trips += session->is_new_burst;
    session->is_new_burst = false;

    g_byte_array_append(session->requests, data, (unsigned)length);
    g_autoptr(GArray) whole = g_array_new(FALSE, FALSE, sizeof(struct wire));
    struct wire rest = {session->requests->data, session->requests->len, false};
    for (;;) {
        struct wire after = rest;
        sftp_get_string(&after);
        if (after.bad)
            break;
        struct wire request = {rest.at, rest.left - after.left, false};
        g_array_append_val(whole, request);
        rest = after;
    }
    for (unsigned i = 0; i < whole->len && !session->is_cut; i++)
        pass(session, g_array_index(whole, struct wire, script.reverses ? whole->len - 1 - i : i));
    g_byte_array_remove_range(session->requests, 0, session->requests->len - (unsigned)rest.left);
    return (ssize_t)length;
}

static ssize_t session_read(struct stream *stream, void *buffer, size_t length)
{
    struct session *session = (struct session *)stream;
    WITH_LOCK(&script_lock);
    eventfd_t wakes;
    eventfd_read(session->wake_fd, &wakes);
    size_t count = script.holds_replies ? 0 : MIN(length, session->replies->len);
    if (count == 0)
        return session->is_cut ? 0 : -EAGAIN;
    memcpy(buffer, session->replies->data, count);
    g_byte_array_remove_range(session->replies, 0, (unsigned)count);
    session->is_new_burst = true;
    return (ssize_t)count;
}

static int session_wait_on(struct stream *stream, bool want_write,
                           struct pollfd fds[STREAM_MAX_FDS])
{
    (void)want_write;
    fds[0] = (struct pollfd){.fd = ((struct session *)stream)->wake_fd, .events = POLLIN};
    return 1;
}

static int session_explain(struct stream *stream, struct problem *problem)
{
    (void)stream;
    return problem_set(problem, -EHOSTDOWN, "the go-between cut the link");
}

static void session_free(struct stream *stream)
{
    struct session *session = (struct session *)stream;
    {
        WITH_LOCK(&script_lock);
        sessions = g_list_remove(sessions, session);
    }
    shutdown(session->socket, SHUT_RDWR);
    waitpid(session->server, NULL, 0);
    close(session->socket);
    close(session->wake_fd);
    g_byte_array_unref(session->requests);
    g_byte_array_unref(session->replies);
    g_free(session);
}

static void start_server(struct session *session, const char *login_folder)
{
    /* Root without capabilities is bound by modes as any owner is. */
    const char *command[16] = {"setpriv",   "--bounding-set=-all", "--inh-caps=-all",
                               "--",        server_program,        "-d",
                               login_folder};
    memcpy(command + 7, script.flags, sizeof script.flags);
    const char **start = getuid() == 0 ? command : command + 4;

    int ends[2];
    ck_assert_int_eq(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends), 0);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
    ck_assert_int_eq(
        posix_spawnp(&session->server, *start, &actions, NULL, (char **)start, environ), 0);
    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);
    session->socket = ends[0];
}

static int dial(struct dialer *dialer, const struct dial_request *request, const void *greeting,
                size_t greeting_length, struct stream **stream, struct problem *problem)
{
    static const struct stream_ops ops = {session_read, session_write, session_wait_on,
                                          session_explain, session_free};
    WITH_LOCK(&script_lock);
    script.dials++;
    int error = script.is_silent ? -ETIMEDOUT : script.dial_error;
    if (!error && request->bulk)
        error = script.extra_dial_error;
    if (error)
        return problem_set(problem, error, "the go-between turned the login down");

    struct session *session = g_new0(struct session, 1);
    session->stream.ops = &ops;
    session->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    session->is_bulk = request->bulk;
    session->requests = g_byte_array_new();
    session->replies = g_byte_array_new();
    start_server(session, ((struct go_between *)dialer)->login_folder);
    exchange(session, (struct wire){greeting, greeting_length, false}, session->replies);
    if (script.hides_extensions) {
        reply_restart(session->replies, SFTP_VERSION_REPLY);
        reply_seal(session->replies);
    }
    if (script.banner)
        g_byte_array_prepend(session->replies, (const uint8_t *)script.banner,
                             (unsigned)strlen(script.banner));
    sessions = g_list_prepend(sessions, session);
    *stream = &session->stream;
    return 0;
}

static bool is_unattended(struct dialer *dialer)
{
    (void)dialer;
    WITH_LOCK(&script_lock);
    return !script.is_attended;
}

static void free_dialer(struct dialer *dialer)
{
    g_free(((struct go_between *)dialer)->login_folder);
    g_free(dialer);
}

struct dialer *go_between_new(const char *login_folder)
{
    static const struct dialer_ops ops = {dial, is_unattended, free_dialer};
    struct go_between *go_between = g_new(struct go_between, 1);
    *go_between = (struct go_between){{&ops}, g_strdup(login_folder)};
    return &go_between->dialer;
}

void go_between_release(void)
{
    WITH_LOCK(&script_lock);
    script.holds_replies = false;
    for (GList *link = sessions; link; link = link->next)
        eventfd_write(((struct session *)link->data)->wake_fd, 1);
}

void go_between_cut(void)
{
    WITH_LOCK(&script_lock);
    for (GList *link = sessions; link; link = link->next) {
        struct session *session = link->data;
        session->is_cut = true;
        eventfd_write(session->wake_fd, 1);
    }
}

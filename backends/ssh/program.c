#include "backends/ssh/program.h"

#include "backends/ssh/child.h"
#include "backends/ssh/terminal.h"
#include "backends/ssh/transcript.h"
#include "base/clock.h"
#include "base/io.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/socket.h>
#include <unistd.h>

/* ssh's window, so that it never waits for us while we keep up. The kernel may allow less. */
#define SOCKET_BUFFER_BYTES (2 << 20)

#define LAST_WORDS_SECONDS 0.5
#define SSH_OWN_FAILURE 255

/* A login that stands still this long after a message may be waiting for the user to act on it. */
#define STALL_SECONDS 2.0

#define FAST_CIPHER "aes128-gcm@openssh.com"

struct program {
    struct stream stream;
    const struct target *target;
    pid_t child;               /* or 0 */
    int socket;                /* ssh's standard input and output */
    int errors;                /* its standard error; -1 after the end */
    struct terminal *terminal; /* or NULL */
    struct transcript transcript;
};

/* The state of a login under way. */
struct login {
    const struct attempt *attempt;
    struct program *program;
    struct patience patience;
    bool may_ask; /* the user, on the terminal or in a window */
    bool password_sent;
    bool attended;
};

/* Returns whether there was anything. */
static bool read_errors(struct program *program)
{
    if (program->errors < 0)
        return false;
    char piece[65536]; /* all that a pipe holds */
    ssize_t count = read(program->errors, piece, sizeof piece);
    if (count > 0) {
        transcript_add(&program->transcript, piece, (size_t)count);
    } else if (count == 0) {
        transcript_add(&program->transcript, "\n", 1);
        io_close(&program->errors);
    }
    return count > 0;
}

static ssize_t program_read(struct stream *stream, void *buffer, size_t length)
{
    struct program *program = (struct program *)stream;
    ssize_t count = recv(program->socket, buffer, length, MSG_DONTWAIT);
    if (count >= 0)
        return count;
    int error = -errno;
    read_errors(program);
    return error;
}

static ssize_t program_write(struct stream *stream, const void *data, size_t length)
{
    ssize_t count =
        send(((struct program *)stream)->socket, data, length, MSG_DONTWAIT | MSG_NOSIGNAL);
    return count < 0 ? -errno : count;
}

static int program_wait_on(struct stream *stream, bool want_write,
                           struct pollfd fds[STREAM_MAX_FDS])
{
    const struct program *program = (struct program *)stream;
    fds[0] = (struct pollfd){program->socket, want_write ? POLLIN | POLLOUT : POLLIN, 0};
    fds[1] = (struct pollfd){program->errors, POLLIN, 0};
    return program->errors < 0 ? 1 : 2;
}

static int program_explain(struct stream *stream, struct problem *problem)
{
    struct program *program = (struct program *)stream;
    int status = child_status(program->child, LAST_WORDS_SECONDS);
    /* The second time finds the end, and with it a last line that lacks its newline. */
    if (read_errors(program))
        read_errors(program);
    enum failure failure = program->transcript.failure;
    bool server_exited = status >= 0 && status != SSH_OWN_FAILURE && !program->target->is_wrapped;
    if (failure == FAILURE_UNREACHABLE && server_exited)
        failure = FAILURE_NO_SFTP;
    return failure_explain(failure, program->target, program->transcript.detail, problem);
}

static void program_free(struct stream *stream)
{
    struct program *program = (struct program *)stream;
    io_close(&program->socket);
    io_close(&program->errors);
    terminal_free(program->terminal);
    if (program->child)
        child_end(program->child);
    g_free(program);
}

static const struct stream_ops program_ops = {
    .read = program_read,
    .write = program_write,
    .wait_on = program_wait_on,
    .explain = program_explain,
    .free = program_free,
};

static bool processor_has_aes(void)
{
#if defined(__x86_64__) || defined(__i386__)
    return __builtin_cpu_supports("aes");
#elif defined(__aarch64__)
    return getauxval(AT_HWCAP) & HWCAP_AES;
#else
    return false;
#endif
}

/* ssh's own first choice takes several times the processor time of AES in hardware. */
static bool should_prefer_aes(const struct target *target)
{
    return g_str_has_prefix(target_get(target, "ciphers"),
                            "chacha20-poly1305@openssh.com,aes128") &&
           target_lists(target, "ciphers", FAST_CIPHER) && processor_has_aes();
}

static GStrv command_line(const struct login *login)
{
    const struct target *target = login->attempt->target;
    g_autoptr(GStrvBuilder) words = g_strv_builder_new();
    /* Its progress is our sign of life, and no LogLevel can hide why it failed. */
    g_strv_builder_add(words, "-v");
    /* BatchMode would also stop the prompts that we or a wrapper such as sshpass answer. */
    if (login->attempt->password)
        g_strv_builder_add_many(words, "-oBatchMode=no", "-oNumberOfPasswordPrompts=1", NULL);
    else if (!login->may_ask && target->is_wrapped)
        g_strv_builder_add(words, "-oNumberOfPasswordPrompts=1");
    else if (!login->may_ask)
        g_strv_builder_add(words, "-oBatchMode=yes");
    /* An ssh that is too old to have these set is also too old to be told them. */
    if (target_is(target, "stdinnull", "yes"))
        g_strv_builder_add(words, "-oStdinNull=no");
    if (target_is(target, "forkafterauthentication", "yes"))
        g_strv_builder_add(words, "-oForkAfterAuthentication=no");
    if (should_prefer_aes(target)) {
        g_autofree char *ciphers =
            g_strconcat("-oCiphers=" FAST_CIPHER ",", target_get(target, "ciphers"), NULL);
        g_strv_builder_add(words, ciphers);
    }
    g_auto(GStrv) overrides = g_strv_builder_end(words);
    return target_command_line(target, (const char *const *)overrides);
}

static bool has_askpass(void)
{
    const char *wish = g_getenv("SSH_ASKPASS_REQUIRE");
    if (g_strcmp0(wish, "force") == 0)
        return true;
    return g_strcmp0(wish, "never") != 0 && (g_getenv("DISPLAY") || g_getenv("WAYLAND_DISPLAY"));
}

static void choose_terminal(struct login *login)
{
    bool interactive = login->attempt->request->interactive;
    struct terminal *terminal = terminal_new(interactive);
    login->may_ask = terminal && terminal_has_user(terminal);
    if (interactive && !login->may_ask && !login->attempt->password && has_askpass()) {
        /* ssh turns to SSH_ASKPASS when it has no terminal. */
        g_clear_pointer(&terminal, terminal_free);
        login->may_ask = true;
    }
    login->program->terminal = terminal;
}

static int start(struct login *login, struct problem *problem)
{
    struct program *program = login->program;
    int sockets[2] = {-1, -1};
    int errors[2] = {-1, -1};
    bool made = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, sockets) == 0 &&
                pipe2(errors, O_CLOEXEC) == 0 && fcntl(errors[0], F_SETFL, O_NONBLOCK) == 0;
    program->socket = sockets[0];
    program->errors = errors[0];
    auto_fd their_socket = sockets[1];
    auto_fd their_errors = errors[1];
    if (!made)
        return problem_set(problem, -EHOSTDOWN, "cannot run ssh: %s; raise the limit on open files",
                           strerror(errno));
    for (size_t i = 0; i < 2; i++)
        setsockopt(sockets[i], SOL_SOCKET, SO_SNDBUF, &(int){SOCKET_BUFFER_BYTES}, sizeof(int));
    program_write(&program->stream, login->attempt->greeting, login->attempt->greeting_length);

    choose_terminal(login);
    g_auto(GStrv) argv = command_line(login);
    g_auto(GStrv) environment = g_get_environ();
    if (!login->may_ask || login->attempt->password)
        environment = g_environ_setenv(environment, "SSH_ASKPASS_REQUIRE", "never", TRUE);
    struct child_plan plan = {
        .argv = argv,
        .environment = environment,
        .directory = program->target->directory,
        .terminal = program->terminal ? terminal_path(program->terminal) : NULL,
        .input = their_socket,
        .output = their_socket,
        .errors = their_errors,
    };
    int error = child_start(&plan, &program->child, problem);
    if (error == -EAGAIN || error == -ENOMEM)
        return -EHOSTDOWN;
    return error ? -EPROTONOSUPPORT : 0;
}

static bool prompt_names(const char *prompt, const char *host)
{
    g_autofree char *by_password = g_strdup_printf("@%s's password:", host);
    g_autofree char *by_keyboard = g_strdup_printf("@%s) ", host);
    return strstr(prompt, by_password) || strstr(prompt, by_keyboard);
}

/* A jump host's prompt is not answered, since it must not learn the server's password. */
static bool asks_for_password(const struct target *target, const char *prompt)
{
    return strcasestr(prompt, "pass") &&
           (target->is_wrapped || prompt_names(prompt, target_get(target, "hostname")) ||
            prompt_names(prompt, target_get(target, "hostkeyalias")));
}

static bool asks_about_host_key(const char *prompt)
{
    return strstr(prompt, "continue connecting (yes/no") || strstr(prompt, "Please type 'yes'");
}

static int show(struct program *program)
{
    int error = terminal_show(program->terminal, program->transcript.messages);
    program->transcript.messages[0] = '\0';
    return error;
}

static int handle_output(struct login *login, struct problem *problem)
{
    struct program *program = login->program;
    const struct target *target = program->target;
    terminal_listen(program->terminal);
    const char *prompt = terminal_prompt(program->terminal);
    if (login->attempt->password && terminal_is_secret(program->terminal)) {
        bool for_key = g_str_has_prefix(prompt, "Enter passphrase for ");
        if (for_key || asks_for_password(target, prompt)) {
            if (!for_key && login->password_sent)
                return failure_explain(FAILURE_REFUSED, target, "the password is wrong", problem);
            login->password_sent |= !for_key;
            terminal_answer(program->terminal, login->attempt->password);
            return 0;
        }
    }
    if (!*prompt)
        return terminal_show(program->terminal, "");
    if (show(program) == 0)
        return 0;
    if (asks_about_host_key(prompt))
        return failure_explain(FAILURE_KEY_UNKNOWN, target, "", problem);
    return failure_explain(FAILURE_PROMPT, target, prompt, problem);
}

static int handle_input(struct login *login, struct problem *problem)
{
    struct program *program = login->program;
    login->attended |= !asks_about_host_key(terminal_prompt(program->terminal));
    int error = terminal_type(program->terminal);
    return error ? patience_explain(&login->patience, error, program->target->host, problem) : 0;
}

/* Polls `fds`. The time that the user takes does not count. */
static int await_event(struct login *login, struct pollfd fds[PATIENCE_MAX_FDS])
{
    struct program *program = login->program;
    struct patience patience = login->patience;
    bool at_prompt = program->terminal && *terminal_prompt(program->terminal);
    if (login->may_ask && (at_prompt || program->transcript.awaits_user)) {
        patience.deadline = INFINITY;
        int error = patience_poll(&patience, fds, PATIENCE_MAX_FDS);
        login->patience = patience_begin(patience.timeout, patience.cancel_fd);
        return error;
    }
    if (program->terminal && terminal_has_user(program->terminal) &&
        *program->transcript.messages) {
        patience.deadline = fmin(patience.deadline, clock_now() + STALL_SECONDS);
        int error = patience_poll(&patience, fds, PATIENCE_MAX_FDS);
        if (error != -ETIMEDOUT)
            return error;
        show(program);
    }
    return patience_poll(&login->patience, fds, PATIENCE_MAX_FDS);
}

static int await_answer(struct login *login, struct problem *problem)
{
    struct program *program = login->program;
    for (;;) {
        struct pollfd fds[PATIENCE_MAX_FDS] = {
            {program->socket, POLLIN, 0}, {program->errors, POLLIN, 0}, {.fd = -1}, {.fd = -1}};
        if (program->terminal)
            terminal_wait_on(program->terminal, &fds[2]);
        int error = await_event(login, fds);
        if (error)
            return patience_explain(&login->patience, error, program->target->host, problem);
        if (read_errors(program))
            patience_renew(&login->patience);
        if (fds[2].revents)
            error = handle_output(login, problem);
        else if (fds[3].revents)
            error = handle_input(login, problem);
        else if (fds[0].revents)
            return recv(program->socket, &(char){0}, 1, MSG_PEEK | MSG_DONTWAIT) > 0
                       ? 0
                       : program_explain(&program->stream, problem);
        if (error)
            return error;
    }
}

int program_dial(const struct attempt *attempt, struct stream **stream, bool *attended,
                 struct problem *problem)
{
    struct program *program = g_new0(struct program, 1);
    program->stream.ops = &program_ops;
    program->target = attempt->target;
    struct login login = {
        .attempt = attempt,
        .program = program,
        .patience = patience_begin(attempt->request->timeout, attempt->request->cancel_fd),
    };
    int error = start(&login, problem);
    if (!error)
        error = await_answer(&login, problem);
    if (error) {
        program_free(&program->stream);
        return error;
    }
    if (program->terminal)
        terminal_leave_user(program->terminal);
    transcript_logged_in(&program->transcript);
    *attended = login.attended || program->transcript.involved_user;
    *stream = &program->stream;
    return 0;
}

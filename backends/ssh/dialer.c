/* Chooses the transport for each connection, and remembers what worked. */
#include "backends/ssh/failure.h"
#include "backends/ssh/library.h"
#include "backends/ssh/password.h"
#include "backends/ssh/plain.h"
#include "backends/ssh/tcp.h"
#include "base/io.h"
#include "base/log.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

/* Up to this round trip, ssh's window of 2 MiB carries more than a core can decrypt. */
#define NEAR_SECONDS 0.003

/* Enough of a digest to tell one user's commands apart, and too little to give a secret away. */
#define COMMAND_DIGEST_DIGITS 6

struct ssh_dialer {
    struct dialer dialer;
    char *remote;
    char *host;
    char *directport;         /* or NULL */
    atomic_int passive_input; /* these two are -1 unless they wait for the one passive dial */
    int passive_output;
    struct target *target; /* NULL for plain SFTP */
    enum ssh_transport transport;
    char *password;

    atomic_bool attended;
    atomic_bool library_worked;
    atomic_bool library_is_useless;
    atomic_bool is_near;
    atomic_bool program_failed_nearby;
};

static int dial_plain(struct ssh_dialer *self, const struct attempt *attempt,
                      struct stream **stream, struct problem *problem)
{
    int input = -1;
    int output = -1;
    if (self->directport) {
        struct patience patience =
            patience_begin(attempt->request->timeout, attempt->request->cancel_fd);
        input = tcp_connect(self->host, self->directport, AF_UNSPEC, &patience, problem);
        if (input < 0)
            return input;
        output = fcntl(input, F_DUPFD_CLOEXEC, 0);
    } else {
        input = atomic_exchange(&self->passive_input, -1);
        if (input < 0)
            return problem_set(problem, -EHOSTDOWN,
                               "a passive mount has only the connection that it was started with; "
                               "mount again");
        output = g_steal_fd(&self->passive_output);
    }
    return plain_open(input, output, self->host, attempt->greeting, attempt->greeting_length,
                      stream, problem);
}

static int dial_program(struct ssh_dialer *self, const struct attempt *attempt,
                        struct stream **stream, struct problem *problem)
{
    bool attended = false;
    int error = program_dial(attempt, stream, &attended, problem);
    if (!error) {
        self->attended = attended;
        log_debug("connected to %s through ssh", self->host);
    }
    return error;
}

static int dial_library(struct ssh_dialer *self, const struct attempt *attempt,
                        struct stream **stream, bool *is_lasting, struct problem *problem)
{
    struct library_findings findings;
    int error = library_dial(attempt, stream, &findings, problem);
    *is_lasting = findings.is_lasting;
    if (!error) {
        self->attended = false;
        self->library_worked = true;
        self->is_near = findings.round_trip < NEAR_SECONDS;
        log_debug("connected to %s through libssh2, %.1f ms away", self->host,
                  findings.round_trip * 1000);
    }
    return error;
}

static int dial_library_only(struct ssh_dialer *self, const struct attempt *attempt,
                             struct stream **stream, struct problem *problem)
{
    bool is_lasting = false;
    int error = dial_library(self, attempt, stream, &is_lasting, problem);
    if (error == -ENOKEY) {
        /* Asking about a new host, and recording it, is ssh's job on any transport. */
        struct stream *visit = NULL;
        error = dial_program(self, attempt, &visit, problem);
        if (error)
            return error;
        visit->ops->free(visit);
        error = dial_library(self, attempt, stream, &is_lasting, problem);
    }
    if (error == -ENOKEY)
        return failure_explain(FAILURE_KEY_UNKNOWN, self->target, "", problem);
    if (error == -ENOTSUP)
        return problem_set(problem, -EACCES, "libssh2 cannot log in to %s: %s; use transport=auto",
                           self->host, problem->text);
    return error;
}

static int dial_either(struct ssh_dialer *self, const struct attempt *attempt,
                       struct stream **stream, struct problem *problem)
{
    if (self->library_is_useless)
        return dial_program(self, attempt, stream, problem);
    bool for_speed = attempt->request->bulk && self->is_near && !self->program_failed_nearby;
    if (for_speed) {
        int error = dial_program(self, attempt, stream, problem);
        if (error != -EACCES && error != -EPROTONOSUPPORT)
            return error;
        self->program_failed_nearby = true;
    }
    bool is_lasting = false;
    int error = dial_library(self, attempt, stream, &is_lasting, problem);
    /* A key that once worked has been withdrawn, and more tries could lock the account. */
    bool may_do_better =
        error == -ENOKEY || error == -ENOTSUP || (error == -EACCES && !self->library_worked);
    if (!may_do_better)
        return error;
    log_debug("turning to ssh: %s", error == -ENOKEY ? "the host is new" : problem->text);
    error = dial_program(self, attempt, stream, problem);
    if (!error && is_lasting && !self->library_worked)
        self->library_is_useless = true;
    return error;
}

static int dial(struct dialer *dialer, const struct dial_request *request, const void *greeting,
                size_t greeting_length, struct stream **stream, struct problem *problem)
{
    struct ssh_dialer *self = (struct ssh_dialer *)dialer;
    struct attempt attempt = {self->target, request, greeting, greeting_length, self->password};
    struct problem found = {""};
    int error = 0;
    if (!self->target)
        error = dial_plain(self, &attempt, stream, &found);
    else if (self->transport == SSH_TRANSPORT_PROGRAM)
        error = dial_program(self, &attempt, stream, &found);
    else if (self->transport == SSH_TRANSPORT_LIBSSH2)
        error = dial_library_only(self, &attempt, stream, &found);
    else
        error = dial_either(self, &attempt, stream, &found);
    return error ? problem_set(problem, error, "%s", found.text) : 0;
}

static bool is_unattended(struct dialer *dialer)
{
    return !((struct ssh_dialer *)dialer)->attended;
}

static void dialer_free(struct dialer *dialer)
{
    struct ssh_dialer *self = (struct ssh_dialer *)dialer;
    int passive_input = self->passive_input;
    io_close(&passive_input);
    io_close(&self->passive_output);
    password_free(self->password);
    target_free(self->target);
    g_free(self->directport);
    g_free(self->host);
    g_free(self->remote);
    g_free(self);
}

static const struct dialer_ops ssh_dialer_ops = {
    .dial = dial,
    .is_unattended = is_unattended,
    .free = dialer_free,
};

static int check_combination(const struct ssh_settings *settings, struct problem *problem)
{
    if (settings->passive && (settings->directport || settings->password_stdin))
        return problem_set(problem, -EINVAL,
                           "passive uses standard input for SFTP; leave out directport= and "
                           "password_stdin");
    if (settings->ssh_command && settings->transport == SSH_TRANSPORT_LIBSSH2)
        return problem_set(problem, -EINVAL,
                           "transport=libssh2 would ignore ssh_command=; leave out one of them");
    return 0;
}

static char *name_remote(const struct target *target, const struct ssh_settings *settings)
{
    if (!target || target->is_wrapped) {
        g_autoptr(GString) name = g_string_new(NULL);
        g_string_printf(name, "%s@%s:", settings->user ? settings->user : "", settings->host);
        if (settings->directport)
            g_string_append(name, settings->directport);
        else
            g_string_append_printf(name, "%u", settings->port);
        if (target) {
            g_autofree char *digest =
                g_compute_checksum_for_string(G_CHECKSUM_SHA256, settings->ssh_command, -1);
            g_string_append_printf(name, "+%.*s", COMMAND_DIGEST_DIGITS, digest);
        }
        return g_strdup(name->str);
    }
    /* An alias is how ssh tells apart hosts that share an address behind different proxies. */
    const char *alias = target_get(target, "hostkeyalias");
    return g_strdup_printf("%s@%s:%s%s%s", target_get(target, "user"),
                           target_get(target, "hostname"), target_get(target, "port"),
                           *alias ? "+" : "", alias);
}

/* Nothing else may read or print there from now on. */
static void take_standard_streams(struct ssh_dialer *self)
{
    self->passive_input = fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    self->passive_output = fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    self->attended = true;
    auto_fd nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (nothing >= 0) {
        dup2(nothing, STDIN_FILENO);
        dup2(nothing, STDOUT_FILENO);
    }
}

int ssh_dialer_new(const struct ssh_settings *settings, struct dialer **dialer,
                   struct problem *problem)
{
    /* A passive mount is commonly given as ":dir". */
    int error = settings->passive ? 0 : target_check(settings, problem);
    if (!error)
        error = check_combination(settings, problem);
    if (error)
        return error;
    struct ssh_dialer *self = g_new(struct ssh_dialer, 1);
    *self = (struct ssh_dialer){
        .dialer = {&ssh_dialer_ops},
        .host = g_strdup(*settings->host ? settings->host : "the server"),
        .directport = g_strdup(settings->directport),
        .passive_input = -1,
        .passive_output = -1,
        .transport = settings->ssh_command ? SSH_TRANSPORT_PROGRAM : settings->transport,
    };
    if (settings->passive)
        take_standard_streams(self);
    else if (!settings->directport)
        error = target_new(settings, &self->target, problem);
    if (!error && settings->password_stdin)
        error = password_read(STDIN_FILENO, &self->password, problem);
    if (error) {
        dialer_free(&self->dialer);
        return error;
    }
    self->remote = name_remote(self->target, settings);
    *dialer = &self->dialer;
    return 0;
}

const char *ssh_dialer_remote(const struct dialer *dialer)
{
    return ((const struct ssh_dialer *)dialer)->remote;
}

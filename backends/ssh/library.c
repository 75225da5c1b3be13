#include "backends/ssh/library.h"

#include "backends/ssh/agent.h"
#include "backends/ssh/channel.h"
#include "backends/ssh/failure.h"
#include "backends/ssh/keyring.h"
#include "backends/ssh/known_hosts.h"
#include "backends/ssh/tcp.h"
#include "base/clock.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

/* Room for 1 Gbit/s at a round trip of 200 ms. It costs no memory until it is used. */
#define WINDOW_BYTES (32U << 20)
#define PACKET_BYTES 32768U

/* sshd hangs up at the sixth key that it refuses. */
#define MOST_KEYS 6

/* Within the few minutes after which routers forget an idle connection. */
#define KEEP_ALIVE_SECONDS 60

/* Settings that libssh2 would ignore, though they bear on safety or on how the host is reached. */
static const struct {
    const char *name;
    const char *harmless; /* the one value that is, besides none at all */
} ssh_only[] = {
    {"BindAddress", ""},
    {"BindInterface", ""},
    {"CertificateFile", "none"},
    {"CheckHostIP", "no"},
    {"ControlPath", "none"},
    {"GSSAPIKeyExchange", "no"},
    {"KnownHostsCommand", "none"},
    {"NoHostAuthenticationForLocalhost", "no"},
    {"PKCS11Provider", "none"},
    {"ProxyCommand", "none"},
    {"ProxyJump", "none"},
    {"PubkeyAuthentication", "true"},
    {"RekeyLimit", "0 0"},
    {"RevokedHostKeys", "none"},
    {"SetEnv", ""},
    {"VerifyHostKeyDNS", "false"},
};

/* The sound ones among libssh2's algorithms, best first. A version skips those that it lacks. */
static const struct {
    int methods[2];
    const char *keyword;
    const char *names;
} algorithms[] = {
    {{LIBSSH2_METHOD_KEX, LIBSSH2_METHOD_KEX},
     "kexalgorithms",
     "curve25519-sha256,curve25519-sha256@libssh.org,ecdh-sha2-nistp256,ecdh-sha2-nistp384,"
     "ecdh-sha2-nistp521,diffie-hellman-group16-sha512,diffie-hellman-group14-sha256"},
    {{LIBSSH2_METHOD_HOSTKEY, LIBSSH2_METHOD_HOSTKEY},
     "hostkeyalgorithms",
     "ssh-ed25519,ecdsa-sha2-nistp256,ecdsa-sha2-nistp384,ecdsa-sha2-nistp521"},
    {{LIBSSH2_METHOD_CRYPT_CS, LIBSSH2_METHOD_CRYPT_SC},
     "ciphers",
     "aes128-ctr,aes192-ctr,aes256-ctr"},
    {{LIBSSH2_METHOD_MAC_CS, LIBSSH2_METHOD_MAC_SC}, "macs", "hmac-sha2-256,hmac-sha2-512"},
};

struct login {
    const struct attempt *attempt;
    const struct target *target;
    struct library_findings *findings;
    struct patience patience;
    struct known_hosts *known;
    struct keyring keyring;
    GStrv algorithms; /* a list for each row of the table */
    struct channel *channel;
    const struct user_key *key; /* the one being tried */
};

static int check_settings(const struct target *target, struct problem *reason)
{
    for (size_t i = 0; i < G_N_ELEMENTS(ssh_only); i++) {
        g_autofree char *keyword = g_ascii_strdown(ssh_only[i].name, -1);
        if (*target_get(target, keyword) && !target_is(target, keyword, ssh_only[i].harmless))
            return problem_set(reason, -ENOTSUP, "%s is set", ssh_only[i].name);
    }
    const char *methods = target_get(target, "preferredauthentications");
    if (*methods && !g_str_has_prefix(methods, "publickey"))
        return problem_set(reason, -ENOTSUP, "PreferredAuthentications does not put keys first");
    return 0;
}

/* Narrows our lists to what ssh's configuration allows. */
static int choose_algorithms(struct login *login, struct problem *reason)
{
    login->algorithms = g_new0(char *, G_N_ELEMENTS(algorithms) + 1);
    for (size_t i = 0; i < G_N_ELEMENTS(algorithms); i++) {
        g_auto(GStrv) names = g_strsplit(algorithms[i].names, ",", -1);
        g_autoptr(GString) chosen = g_string_new(NULL);
        bool for_host_key = algorithms[i].methods[0] == LIBSSH2_METHOD_HOSTKEY;
        for (char **name = names; *name; name++) {
            if (target_lists(login->target, algorithms[i].keyword, *name) &&
                (!for_host_key || known_hosts_wants(login->known, *name)))
                g_string_append_printf(chosen, "%s%s", chosen->len ? "," : "", *name);
        }
        if (!chosen->len)
            return problem_set(reason, -ENOTSUP, "it has none of the %s that are needed",
                               algorithms[i].keyword);
        login->algorithms[i] = g_strdup(chosen->str);
    }
    return 0;
}

/* All that can be ruled out without troubling the server. */
static int prepare(struct login *login, struct problem *problem)
{
    int error = check_settings(login->target, problem);
    if (!error)
        error = known_hosts_load(login->target, &login->patience, &login->known, problem);
    if (!error && known_hosts_is_first_visit(login->known))
        error = -ENOKEY;
    if (!error)
        error = choose_algorithms(login, problem);
    if (!error)
        error = keyring_load(login->target, &login->patience, &login->keyring, problem);
    return error;
}

static int connect_to_server(struct login *login, struct problem *problem)
{
    const struct target *target = login->target;
    int family = AF_UNSPEC;
    if (!target_is(target, "addressfamily", "any"))
        family = target_is(target, "addressfamily", "inet6") ? AF_INET6 : AF_INET;
    double limit = g_ascii_strtod(target_get(target, "connecttimeout"), NULL);
    struct patience patience = patience_begin(
        fmin(limit > 0 ? limit : INFINITY, login->patience.timeout), login->patience.cancel_fd);
    int socket = tcp_connect(target_get(target, "hostname"), target_get(target, "port"), family,
                             &patience, problem);
    if (socket < 0)
        return socket;
    int interval = (int)g_ascii_strtoll(target_get(target, "serveraliveinterval"), NULL, 10);
    if (interval > 0 || target_is(target, "tcpkeepalive", "yes"))
        tcp_keep_alive(socket, interval > 0 ? interval : KEEP_ALIVE_SECONDS);
    login->channel = channel_new(target, socket);
    patience_renew(&login->patience);
    return 0;
}

/* Whether to repeat the call of libssh2 that gave `result`. */
static bool again(struct login *login, int result)
{
    if (result == LIBSSH2_ERROR_EAGAIN)
        return channel_await(login->channel, &login->patience);
    /* Each call ends with a request and its reply. TCP's own figure stops at the first proxy. */
    if (result == 0)
        login->findings->round_trip =
            fmin(login->findings->round_trip, clock_now() - login->channel->sent_at);
    return false;
}

/* Words a step that failed: for the link's sake, or else for what libssh2 could not do. */
static int step_failed(struct login *login, const char *step, struct problem *problem)
{
    int error = login->channel->error;
    if (error == -ETIMEDOUT || error == -ECANCELED)
        return patience_explain(&login->patience, error, login->target->host, problem);
    if (error)
        return failure_explain(FAILURE_UNREACHABLE, login->target, strerror(-error), problem);
    char *message = NULL;
    libssh2_session_last_error(login->channel->session, &message, NULL, 0);
    login->findings->is_lasting = true;
    return problem_set(problem, -ENOTSUP, "%s failed: %s", step, message);
}

static int exchange_keys(struct login *login, struct problem *problem)
{
    LIBSSH2_SESSION *session = login->channel->session;
    for (size_t i = 0; i < G_N_ELEMENTS(algorithms); i++) {
        for (size_t way = 0; way < 2; way++) {
            if (libssh2_session_method_pref(session, algorithms[i].methods[way],
                                            login->algorithms[i]))
                return step_failed(login, "choosing algorithms", problem);
        }
    }
    libssh2_session_flag(session, LIBSSH2_FLAG_COMPRESS,
                         target_is(login->target, "compression", "yes"));
    int result = 0;
    do
        result = libssh2_session_handshake(session, login->channel->socket);
    while (again(login, result));
    size_t length = 0;
    const char *shown = result ? NULL : libssh2_session_hostkey(session, &length, NULL);
    if (!shown)
        return step_failed(login, "the key exchange", problem);
    g_autoptr(GBytes) key = g_bytes_new(shown, length);
    return known_hosts_check(login->known, key, problem);
}

static int sign_by_agent(LIBSSH2_SESSION *session G_GNUC_UNUSED, unsigned char **signature,
                         size_t *signature_length, const unsigned char *data, size_t length,
                         void **abstract)
{
    struct login *login = *abstract;
    struct patience patience = login->patience;
    /* The agent may ask the user first. */
    if (login->attempt->request->interactive)
        patience.deadline = patience.limit;
    g_autoptr(GBytes) made = agent_sign(login->keyring.agent, login->key->public,
                                        (struct blob){data, length}, &patience);
    patience_renew(&login->patience);
    if (!made)
        return -1;
    /* libssh2 frees it. */
    *signature = g_bytes_unref_to_data(g_steal_pointer(&made), signature_length);
    return 0;
}

static int try_key(struct login *login)
{
    LIBSSH2_SESSION *session = login->channel->session;
    const char *user = target_get(login->target, "user");
    if (login->key->private) {
        struct blob text = blob_of(login->key->private);
        return libssh2_userauth_publickey_frommemory(session, user, strlen(user), NULL, 0,
                                                     (const char *)text.data, text.length, "");
    }
    struct blob key = blob_of(login->key->public);
    void *abstract = login;
    return libssh2_userauth_publickey(session, user, key.data, key.length, sign_by_agent,
                                      &abstract);
}

static int authenticate(struct login *login, struct problem *problem)
{
    const GArray *keys = login->keyring.keys;
    int result = 0;
    for (unsigned i = 0; i < MIN(keys->len, MOST_KEYS); i++) {
        login->key = &g_array_index(keys, struct user_key, i);
        do
            result = try_key(login);
        while (again(login, result));
        if (result == 0)
            return 0;
        if (login->channel->error)
            return step_failed(login, "the login", problem);
    }
    login->findings->is_lasting = true;
    return failure_explain(FAILURE_REFUSED, login->target, "no key was accepted", problem);
}

static int start_server(struct login *login, struct problem *problem)
{
    struct channel *channel = login->channel;
    const struct target *target = login->target;
    do
        channel->sftp = libssh2_channel_open_ex(channel->session, "session", strlen("session"),
                                                WINDOW_BYTES, PACKET_BYTES, NULL, 0);
    while (again(login, channel->sftp ? 0 : libssh2_session_last_errno(channel->session)));
    if (!channel->sftp)
        return step_failed(login, "opening a channel", problem);

    const char *request = target->is_subsystem ? "subsystem" : "exec";
    int result = 0;
    do
        result = libssh2_channel_process_startup(channel->sftp, request, (unsigned)strlen(request),
                                                 target->server, (unsigned)strlen(target->server));
    while (again(login, result));
    if (result == LIBSSH2_ERROR_CHANNEL_REQUEST_DENIED && !channel->error)
        return failure_explain(FAILURE_NO_SFTP, target, "", problem);
    if (result == 0)
        result = channel_greet(channel, login->attempt->greeting, login->attempt->greeting_length,
                               &login->patience);
    if (result == -EPROTONOSUPPORT)
        return failure_explain(FAILURE_NO_SFTP, target, g_strstrip(channel->complaint), problem);
    return result ? step_failed(login, "starting SFTP", problem) : 0;
}

int library_dial(const struct attempt *attempt, struct stream **stream,
                 struct library_findings *findings, struct problem *problem)
{
    static int (*const steps[])(struct login * login, struct problem * problem) = {
        prepare, connect_to_server, exchange_keys, authenticate, start_server,
    };
    *findings = (struct library_findings){.round_trip = INFINITY};
    struct login login = {
        .attempt = attempt,
        .target = attempt->target,
        .findings = findings,
        .patience = patience_begin(attempt->request->timeout, attempt->request->cancel_fd),
    };
    int error = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(steps) && !error; i++)
        error = steps[i](&login, problem);
    if (!error)
        *stream = &login.channel->stream;
    else if (login.channel)
        login.channel->stream.ops->free(&login.channel->stream);
    known_hosts_free(login.known);
    keyring_clear(&login.keyring);
    g_strfreev(login.algorithms);
    return error;
}

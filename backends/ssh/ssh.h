/* Reaches an SFTP server as `sftp` would: through libssh2 where it can, else the ssh program. */
#pragma once

#include "backends/stream.h"

enum ssh_transport {
    SSH_TRANSPORT_AUTO,
    SSH_TRANSPORT_LIBSSH2,
    SSH_TRANSPORT_PROGRAM, /* "ssh" */
};

/* Only `host` is needed. What is NULL, 0 or false is left to ssh's own configuration. */
struct ssh_settings {
    const char *user;
    const char *host; /* a name, an alias, or an address without brackets */
    unsigned port;
    const char *config;         /* -F */
    const char *const *options; /* each "Name=value"; they end with NULL; a name's first counts */
    enum ssh_transport transport;
    bool compression;
    const char *ssh_command; /* run instead of "ssh"; split into words as a shell would */
    const char *sftp_server; /* a subsystem's name or, if it has a slash, a remote command */
    const char *directport;  /* speak plain SFTP to this TCP port of `host`, without ssh */
    bool passive;            /* speak plain SFTP on standard input and output */
    bool password_stdin;     /* the first line of standard input is the password */
};

/*
 * Checks and copies the settings, and has `ssh -G` resolve them. It makes no connection and starts
 * no thread. Call it before leaving the working directory, which relative paths keep referring to,
 * and before giving up standard input. Settings that make no sense give -EINVAL. The dialer must
 * outlive its streams, and the process must ignore SIGPIPE.
 */
int ssh_dialer_new(const struct ssh_settings *settings, struct dialer **dialer,
                   struct problem *problem);

/*
 * "user@host:port" as ssh resolves them, so that two aliases of one account agree. The dialer,
 * which must come from ssh_dialer_new(), owns the text.
 */
const char *ssh_dialer_remote(const struct dialer *dialer);

/* Whether `name`, in any letter case, is a keyword of ssh_config(5) that `ssh -o` takes. */
bool ssh_is_option(const char *name);

/* Those keywords in their usual spelling. They end with NULL. */
const char *const *ssh_option_names(void);

/* The backend that speaks SFTP version 3, over whatever streams a dialer makes. */
#pragma once

#include "backends/backend.h"
#include "backends/stream.h"

#define SFTP_MAX_CONNECTIONS 8

struct sftp_settings {
    const char *folder;       /* as typed: empty, relative to the login folder, or absolute */
    const char *name;         /* of the server, for messages: "me@host" */
    double timeout;           /* seconds of silence after which the link counts as down */
    unsigned max_connections; /* 0 for the default; more than SFTP_MAX_CONNECTIONS count as that */
    bool delay_connect;       /* `start` does nothing, and the first operation logs in */
    bool no_check_root;       /* a folder that is missing does not fail the login */
    bool disable_hardlink;    /* `link` gives -EPERM */

    /* sshfs's workaround= switches. Its `rename` and `buflimit` are needless here. */
    bool rename_exdev;     /* renamexdev: a rename that fails for no known reason gives -EXDEV */
    bool truncate_by_open; /* truncate: never set a size; only emptying a file then works */
    bool stat_by_path;     /* fstat: ask for an open file's attributes by its path */
    bool no_create_mode;   /* createmode: give no mode with the request that creates a file */
};

/* Copies `settings` and its strings, and takes over `dialer`, which it frees with itself. */
struct backend *sftp_backend_new(const struct sftp_settings *settings, struct dialer *dialer);

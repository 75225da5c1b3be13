/* A backend that shows another with different owners, modes and links, as sshfs's options ask. */
#pragma once

#include "backends/backend.h"

enum mapped_ids {
    MAPPED_IDS_NONE,
    MAPPED_IDS_USER, /* the remote account's user and group are shown as this process's */
    MAPPED_IDS_FILE, /* by `uid_file` and `gid_file` */
};

/* All zero changes nothing. */
struct mapped_settings {
    enum mapped_ids ids;
    const char *uid_file; /* lines of "local name:remote id", or in passwd's form; may be NULL */
    const char *gid_file; /* the same for groups */
    bool ignore_unmapped; /* nomap=ignore: an id that the files lack passes, and is not -EPERM */
    bool read_only;       /* nothing may be created on the server to learn the account's ids */

    bool has_uid, has_gid, has_umask; /* every file is shown with this owner, group or mode */
    uint32_t uid, gid, umask;

    bool follow_symlinks;    /* a link is shown as what it points to */
    bool transform_symlinks; /* an absolute link into the mounted folder is shown as relative */
};

/*
 * Takes over `inner`, which has not been started, and frees it on failure too. Where the settings
 * change nothing, the result is `inner` itself. Fails only for a bad `uid_file` or `gid_file`.
 */
int mapped_backend_new(const struct mapped_settings *settings, struct backend *inner,
                       struct backend **backend, struct problem *problem);

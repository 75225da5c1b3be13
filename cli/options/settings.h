/* All that a user can choose about a mount, from flags, -o options and the config file. */
#pragma once

#include "backends/mapped.h"
#include "backends/sftp/sftp.h"
#include "backends/ssh/ssh.h"
#include "fs/fuse/mount.h"

#define SETTINGS_CACHE_TIMEOUT 20.0
#define SETTINGS_TIMEOUT 15.0

/* Each layer's own settings are filled in as far as the options go. All strings live in `texts`. */
struct settings {
    const char *remote; /* as typed */
    const char *local;  /* the folder to serve, or NULL if the remote is a server */
    bool foreground;
    bool verbose;

    struct tree_settings tree;
    struct mount_settings mount;
    struct ssh_settings ssh;
    struct sftp_settings sftp;
    struct mapped_settings mapped;
    const char *from_code, *to_code;

    /* These reach the structs above in settings_finish(). */
    double refresh; /* NAN until it is chosen */
    const char *subdir;
    bool no_dir_cache;
    bool allow_other, allow_root, default_permissions, auto_unmount;
    bool no_exec, no_atime, sync, dir_sync;
    GPtrArray *fuse_options;
    GPtrArray *ssh_options;
    GArray *rules;

    /* Asked for, and not granted: the user is told. */
    bool wants_suid, wants_dev, wants_protocol_1;

    const char *base_folder; /* what relative paths refer to; NULL for the working directory */
    unsigned ssh_slot;       /* where in `ssh_options` the next one goes */
    GStringChunk *texts;
};

typedef struct settings mount_choices;

/* The defaults. */
struct settings *settings_new(void);
void settings_free(struct settings *settings);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(mount_choices, settings_free)

/* A copy of `text` that lives as long as the settings. */
const char *settings_keep(struct settings *settings, const char *text);

/* Options that follow win over all so far, and their relative paths refer to `base_folder`. */
void settings_begin_layer(struct settings *settings, const char *base_folder);

/* Takes "[user@]host:[dir]", or the path of a local folder. */
int settings_set_remote(struct settings *settings, const char *remote, struct problem *problem);
int settings_set_mountpoint(struct settings *settings, const char *path, struct problem *problem);

/* Once, after the last option: checks that they agree, and completes each layer's settings. */
int settings_finish(struct settings *settings, struct problem *problem);

/* Logs what the user should know about the options: risks, and wishes that are not granted. */
void settings_warn(const struct settings *settings);

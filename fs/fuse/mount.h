/* Puts a tree on a mount point and serves the kernel's requests for it. */
#pragma once

#include "fs/control/address.h"
#include "fs/tree/tree.h"

struct mount;

struct mount_settings {
    const char *mountpoint;          /* absolute */
    const char *source;              /* what mount(8) and df show */
    const char *const *fuse_options; /* for libfuse, such as "allow_other"; they end with NULL */
    const char *control_address;
    bool direct_io; /* the kernel keeps no pages */
    bool debug;     /* libfuse prints every request */
};

/* Mounts, always with nosuid and nodev. Requests wait until mount_serve(). */
int mount_new(const struct mount_settings *settings, struct tree *tree, struct mount **mount,
              struct problem *problem);

/* Serves until the unmount, SIGINT, SIGTERM or SIGHUP. */
int mount_serve(struct mount *mount);

/* Unmounts if need be. Call it before tree_free(). */
void mount_free(struct mount *mount);

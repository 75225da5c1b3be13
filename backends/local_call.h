/*
 * One operation of the local backend, as system calls that may block for ever.
 *
 * A call that hangs is given up on while it still runs, so it owns everything that it touches.
 */
#pragma once

#include "backends/backend.h"

#include <glib.h>
#include <stdatomic.h>

struct local_call;

/* Returns 0 or a negative errno, and fills in `reply`. */
typedef int local_run(struct local_call *call);

struct local_call {
    int root; /* the mounted folder */
    int fd;   /* the open file; `open` and `open_root` set it */
    int source_fd;
    char *path;   /* relative to `root`, with "." for itself */
    char *source; /* of a link or a rename; a symbolic link's target */
    int flags;    /* of the system call */
    uint32_t mode;
    struct backend_attr attr;
    uint64_t offset, source_offset;
    size_t length;
    void *bytes; /* read, or to write */

    atomic_uint steps; /* a long call counts here that it is alive */
    struct backend_reply reply;
    GArray *entries;
    GStringChunk *names;
};

local_run local_open_root, local_stat, local_list, local_readlink, local_statfs;
local_run local_mkdir, local_symlink, local_link, local_setstat, local_remove, local_rename;
local_run local_open, local_read, local_write, local_fstat, local_fsetstat, local_fsync;
local_run local_copy, local_close;

void local_call_clear(struct local_call *call);

/* What the files of this folder share. */
#pragma once

#define FUSE_USE_VERSION 312

#include "fs/fuse/mount.h"
#include "fs/tree/ops.h"

#include <fuse_lowlevel.h>
#include <stdatomic.h>

struct mount {
    struct tree *tree;
    const struct mount_settings *settings;
    struct fuse_session *session;
    struct notifier *notifier;
    struct reads *reads;
    atomic_bool ending; /* waits that change nothing are to give up */
    _Atomic uint64_t init_request;
    bool mounted;
};

/* The program behind a request. */
struct program {
    struct caller caller;
    struct mount *mount;
    fuse_req_t request;
};

/* program.c */
struct program program_of(fuse_req_t request);

/* handlers.c */
extern const struct fuse_lowlevel_ops mount_handlers;

/* The kernel knows a node, and an open file, by its address. */
static inline struct node *node_of(const struct mount *mount, fuse_ino_t id)
{
    /* NOLINTNEXTLINE(performance-no-int-to-ptr) */
    return id == FUSE_ROOT_ID ? tree_root(mount->tree) : (struct node *)(uintptr_t)id;
}

static inline fuse_ino_t id_of(const struct mount *mount, const struct node *node)
{
    return node == tree_root(mount->tree) ? FUSE_ROOT_ID : (uintptr_t)node;
}

static inline void *opened_by(const struct fuse_file_info *info)
{
    /* NOLINTNEXTLINE(performance-no-int-to-ptr) */
    return info ? (void *)(uintptr_t)info->fh : NULL;
}

/* reads.c: reads that wait for their bytes without a thread, and end when their program does. */
struct reads *reads_new(struct mount *mount);
void reads_handle(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                  struct fuse_file_info *info);
/* Fails those that still wait, and returns once all are answered. */
void reads_free(struct reads *reads);

/* notifier.c: the tree's struct kernel_cache. */
struct notifier *notifier_new(struct mount *mount);
const struct kernel_cache *notifier_kernel(const struct notifier *notifier);
/* Drops what is not sent yet. Returns whether one is still on its way, which needs serving. */
bool notifier_stop(struct notifier *notifier);
void notifier_free(struct notifier *notifier);

/* wire.c: makes the session tell the kernel what libfuse 3.14 cannot. */
int wire_install(struct fuse_session *session);

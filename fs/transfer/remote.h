/* A file that is open on the server. It is closed when the last of those who share it lets go. */
#pragma once

#include "fs/transfer/transfer.h"

struct remote {
    struct transfer *transfer;
    struct backend_file *file;
    char *path; /* as it was opened, for messages */
    int flags;
    unsigned references;
    int error;      /* the first failure of a change that nobody waited for */
    bool unflushed; /* it carried changes since it was last settled */
};

/* What tells one state of a file from another. */
struct version {
    uint64_t size;
    struct timespec mtime;
};

static inline struct version version_of(const struct backend_attr *attr)
{
    return (struct version){attr->size, {attr->mtime, attr->mtime_nsec}};
}

static inline bool version_equal(struct version a, struct version b)
{
    return a.size == b.size && a.mtime.tv_sec == b.mtime.tv_sec &&
           a.mtime.tv_nsec == b.mtime.tv_nsec;
}

/* Submits the open as `call`. The result may be used at once, and must be released either way. */
struct remote *remote_open(struct call *call, const char *path, int flags, uint32_t mode,
                           enum backend_lane lane);

/* Both take NULL. */
struct remote *remote_share(struct remote *remote);
void remote_release(struct remote *remote);

static inline void remote_clear(struct remote **remote)
{
    remote_release(*remote);
}

/* Declares a reference that ends with its scope. */
#define auto_remote __attribute__((cleanup(remote_clear), unused)) struct remote *

/* Releases one that was never shared, and submits its close as `call`. */
void remote_close(struct remote *remote, struct call *call);

/* Reads past the cache. Gives new bytes for the caller to free; they are few only at the end. */
int remote_read(struct remote *remote, const struct caller *caller, uint64_t offset, size_t length,
                GBytes **bytes);

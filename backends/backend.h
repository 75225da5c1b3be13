/*
 * A backend is where the files really live. It is one table of asynchronous operations.
 *
 * Calling. Every operation returns at once, from any thread and under any lock. It copies its
 * arguments, except where it says otherwise. Its `done` is called exactly once, on one of the
 * backend's threads, with none of the backend's locks held, and never from inside the operation.
 * `done` may submit more, but must not wait.
 *
 * Paths are relative to the mounted folder, with no leading slash; "" is that folder.
 *
 * Order. Operations on one open file take effect in the order of submission, and may be submitted
 * before the open has been answered: if it fails, they fail with its error. Nothing else is
 * ordered, so wait for a reply before submitting what depends on it.
 *
 * Failure. Errors are those that a local disk would give, and -ENOENT is always the server's own
 * word. A backend reconnects, reopens its files (following its own renames) and repeats or looks
 * up what was under way, all unseen. Once the server has been silent for the timeout, everything
 * that waits fails with an error for which backend_is_outage() holds, and so does every later
 * operation, at once, until the link is back. While the login is refused they give -EKEYREJECTED.
 * A file that cannot be found again, or that others changed while it was being written, gives
 * -ESTALE. The `done`s of one file come in the order of submission.
 */
#pragma once

#include "base/problem.h"

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Which fields of a struct backend_attr hold a value. */
enum {
    BACKEND_SIZE = 1 << 0,
    BACKEND_MODE = 1 << 1,
    BACKEND_UID = 1 << 2,
    BACKEND_GID = 1 << 3,
    BACKEND_ATIME = 1 << 4,
    BACKEND_MTIME = 1 << 5,
    BACKEND_LINKS = 1 << 6,
};

struct backend_attr {
    unsigned known;
    uint32_t mode; /* in a reply it always includes a file type, if only a guessed one */
    uint32_t uid;
    uint32_t gid;
    uint32_t links;
    uint32_t mtime_nsec; /* 0 where the server counts whole seconds */
    int64_t mtime;
    int64_t atime;
    uint64_t size; /* at most INT64_MAX */
};

/* A name has 1 to 255 bytes, no slash, and is neither "." nor "..". It may appear twice. */
struct backend_entry {
    const char *name;
    struct backend_attr attr; /* as lstat gives them */
};

struct backend_space {
    uint64_t block_size;
    uint64_t blocks, blocks_free, blocks_available;
    uint64_t files, files_free;
};

/* Valid only during `done`. Each operation says which fields it fills; the rest are zero. */
struct backend_reply {
    int error;
    struct backend_attr attr; /* `known` is 0 if the operation worked but the look did not */
    size_t length;
    const struct backend_entry *entries;
    size_t entry_count;
    const char *target;
    struct backend_space space;

    /* For measuring, by clock_now(). Time spent waiting for a login or a handle is left out. */
    double sent_at;     /* the operation's first request left */
    double answered_at; /* its last reply was in */
    double turn_at;     /* its connection finished the last earlier operation's reply, or 0 */
};

struct backend_done {
    void (*call)(void *context, const struct backend_reply *reply); /* may be NULL */
    void *context;
};

/* Bulk files keep out of the way of prompt ones and of operations on paths. */
enum backend_lane {
    BACKEND_PROMPT,
    BACKEND_BULK,
};

enum backend_link {
    BACKEND_LINK_UP,
    BACKEND_LINK_CONNECTING, /* lost, but for less than the timeout: operations wait */
    BACKEND_LINK_DOWN,       /* operations fail at once; the backend keeps trying */
    BACKEND_LINK_REFUSED,    /* the login or the host key was refused; tries are rare */
};

struct backend_state {
    enum backend_link link;
    bool orders_setstat; /* fsetstat behind writes is not known to be refused or reordered */
    bool can_copy;
    bool may_store_at_close; /* a written file is not known to be there before it is closed */
    unsigned connections;
    uint64_t requests;   /* sent for operations, so without keepalives */
    uint64_t reconnects; /* times that the link came back */

    /* Settled before the first operation succeeds, and never changed afterwards. */
    const char *folder; /* the mounted folder's absolute path there, or NULL; the backend owns it */
    bool knows_account; /* only after `find_account` */
    uint32_t account_uid, account_gid;
};

struct backend;
struct backend_file;

struct backend_ops {
    /*
     * Before `start`: asks that the state tell as whom the backend acts. With `may_write`, it may
     * make and remove an empty file to learn that.
     */
    void (*find_account)(struct backend *backend, bool may_write);
    /*
     * Logs in and checks that the mounted folder is one. This alone blocks, and may prompt on the
     * terminal; it is called once, before anything else. After an error for which
     * backend_is_outage() holds, the backend is usable, with its link down.
     */
    int (*start)(struct backend *backend, struct problem *problem);
    /* Fails all that waits, and all that is submitted later, with -ESHUTDOWN. Does not block. */
    void (*stop)(struct backend *backend);
    /* Stops, and returns after the last `done`. Every file must have had its close submitted. */
    void (*free)(struct backend *backend);
    /* Cheap, and safe under any lock. */
    void (*get_state)(struct backend *backend, struct backend_state *state);

    /* Reply: attr. `lstat` of "" follows a link, since the mounted folder may be one. */
    void (*lstat)(struct backend *backend, const char *path, struct backend_done done);
    void (*stat)(struct backend *backend, const char *path, struct backend_done done);
    /* Reply: entries, all of them, and the folder's own attr if that came for free. */
    void (*list)(struct backend *backend, const char *path, enum backend_lane lane,
                 struct backend_done done);
    /* Reply: target, shorter than PATH_MAX. */
    void (*readlink)(struct backend *backend, const char *path, struct backend_done done);
    /* Reply: space. -ENOTSUP if the server cannot say. */
    void (*statfs)(struct backend *backend, const char *path, struct backend_done done);

    /* Reply: attr, of `path` after the change and from the same round trip. */
    void (*mkdir)(struct backend *backend, const char *path, uint32_t mode,
                  struct backend_done done);
    void (*symlink)(struct backend *backend, const char *target, const char *path,
                    struct backend_done done);
    void (*link)(struct backend *backend, const char *existing, const char *path,
                 struct backend_done done);
    /* Sets the known fields and keeps the others. With `is_link`, never touches the target. */
    void (*setstat)(struct backend *backend, const char *path, const struct backend_attr *attr,
                    bool is_link, struct backend_done done);

    void (*unlink)(struct backend *backend, const char *path, struct backend_done done);
    void (*rmdir)(struct backend *backend, const char *path, struct backend_done done);
    /* Without `replace`, an existing `to` gives -EEXIST. No failure loses either file. */
    void (*rename)(struct backend *backend, const char *from, const char *to, bool replace,
                   struct backend_done done);

    /*
     * `flags` are an access mode with any of O_CREAT, O_EXCL, O_TRUNC and O_APPEND; `mode` is for
     * a new file. The result must be closed, also if the open fails.
     * Reply: attr, after the open and from the same round trip.
     */
    struct backend_file *(*open)(struct backend *backend, const char *path, int flags,
                                 uint32_t mode, enum backend_lane lane, struct backend_done done);
    /*
     * Fills `buffer`, which must live until `done`. Reply: length, which is short only at the end
     * of the file, and attr, of the very file that was read and taken after the read.
     */
    void (*read)(struct backend *backend, struct backend_file *file, uint64_t offset, void *buffer,
                 size_t length, struct backend_done done);
    /*
     * Writes all of `data`, which must live until `done`. With O_APPEND it goes to the file's real
     * end, and `offset` is where the caller believes that to be.
     */
    void (*write)(struct backend *backend, struct backend_file *file, uint64_t offset,
                  const void *data, size_t length, struct backend_done done);
    /* Reply: attr. */
    void (*fstat)(struct backend *backend, struct backend_file *file, struct backend_done done);
    /* Sets the known fields and keeps the others. Reply: attr, after the change. */
    void (*fsetstat)(struct backend *backend, struct backend_file *file,
                     const struct backend_attr *attr, struct backend_done done);
    /* Succeeds also on a server that cannot sync: it has the data, which is all it offers. */
    void (*fsync)(struct backend *backend, struct backend_file *file, struct backend_done done);
    /*
     * Copies on the server, in order with the other operations on `to`. Both files must be on the
     * same lane. Gives -ENOTSUP, with nothing changed, where that cannot be done.
     * Reply: length, which is short only at the end of `from`.
     */
    void (*copy)(struct backend *backend, struct backend_file *from, uint64_t from_offset,
                 struct backend_file *to, uint64_t to_offset, uint64_t length,
                 struct backend_done done);
    /* Ends `file` after its other operations. Nothing may be submitted on it afterwards. */
    void (*close)(struct backend *backend, struct backend_file *file, struct backend_done done);
};

/* The first member of each backend's own struct. */
struct backend {
    const struct backend_ops *ops;
};

/* Whether `error` says that the server is out of reach, and so nothing about a file. */
static inline bool backend_is_outage(int error)
{
    return error == -ETIMEDOUT || error == -EHOSTDOWN;
}

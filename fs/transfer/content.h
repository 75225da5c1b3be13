/*
 * A content is one version of one file, on its way to those who read it. It serves them from a
 * whole copy, from a copy that it is filling, or from pieces that it streams through memory, and it
 * goes from one of these to another as room and trouble come.
 *
 * Every piece is checked against the version before anybody sees it. If the file was rewritten,
 * reads fail with -ESTALE. If it only grew, they go on.
 */
#pragma once

#include "fs/transfer/remote.h"

struct content;

/* Where the bytes are: at the request's own offset in `fd` if that is not -1, else in `data`. */
struct read_result {
    int error;
    int fd;
    const void *data;
    size_t length;
};

/* Its maker fills in the first three fields, zeroes the rest, and keeps it alive until `done`. */
struct read_request {
    uint64_t offset;
    size_t length;
    /* Called once, with no lock held, perhaps before the read returns. It may free the request. */
    void (*done)(struct read_request *request, const struct read_result *result);

    struct content *waits_in;
    GList link;
    int error;
};

/* How one open file has been read so far. Starts zeroed. */
struct read_run {
    uint64_t start, end;
};

/* Each may close the content. */
struct content_hooks {
    /* The reads show that the file is wanted. Answer with content_fill(), or not at all. */
    void (*wanted)(void *owner);
    /* A fill has ended: with the copy whole, or with `error`. */
    void (*filled)(void *owner, int error);
    /* The server's file is no longer this version. */
    void (*changed)(void *owner);
};

struct content_timing {
    double whole;      /* seconds to open and fetch it, less waits for others and for its reader */
    double first_byte; /* the same, up to its first byte */
    double scattered;  /* seconds that went to reading it bit by bit, earlier opens included */
};

/* A content with no source yet: give it a copy or a remote. */
struct content *content_new(struct transfer *transfer, struct version version, double scattered,
                            const struct content_hooks *hooks, void *owner);

/* Fails the reads that wait, and drops a copy that is not whole. No hook is called after it. */
void content_close(struct content *content);

/* Serves from a whole copy of this version. */
void content_use_copy(struct content *content, struct copy *copy);

/* Shares `remote`. `opened` is its open's reply if that showed this very version, else NULL. */
void content_use_remote(struct content *content, struct remote *remote,
                        const struct backend_reply *opened);

/* Takes over a copy from cache_admit(), and fills it when the link has room. Needs a remote. */
void content_fill(struct content *content, struct copy *copy);

/* We are about to set the file's mtime to this, which makes it no other version. */
void content_expect_mtime(struct content *content, int64_t mtime);

/* Somebody has it open: it goes before other fills, and a small file is asked for at once. */
void content_hurry(struct content *content);

/*
 * Its last handle was closed. A reply wakes its reader before the thread that sent it is back under
 * the lock, so that thread may still use the copy. It counts in transfer->stragglers until it is.
 */
void content_note_closed(struct content *content);

/* Nobody has it open any more. Returns whether a fill is under way and worth finishing. */
bool content_linger(struct content *content);

/*
 * Answers `request`, now or later, and lets go of the lock to do so. Returns -EAGAIN instead, with
 * the request untouched, if it needs content_use_remote() first.
 */
int content_read(struct content *content, struct read_request *request, struct read_run *run);

/* Takes back a request that still waits. If it returns true, `done` will not be called. */
bool content_cancel(struct read_request *request);

/* Reads and waits. Gives bytes for the caller to free, or -EAGAIN as above. */
int content_read_bytes(struct content *content, const struct caller *caller, uint64_t offset,
                       size_t length, GBytes **bytes);

uint64_t content_size(const struct content *content);
struct remote *content_remote(const struct content *content);
struct copy *content_copy(const struct content *content);
struct content_timing content_get_timing(const struct content *content);
bool content_is_filling(const struct content *content);
bool content_is_outdated(const struct content *content);
bool content_has_waiters(const struct content *content);

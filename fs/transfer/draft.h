/*
 * A draft is a file that is being changed through this mount. It sends each change on without
 * waiting for the answer, keeps the changes in order across the file's remotes, and applies them to
 * its copy for as long as it has one.
 *
 * It is settled when the server has answered everything and has said what the file is like now.
 * A failure is kept in the remote that carried the change, and costs the draft its copy.
 */
#pragma once

#include "fs/transfer/content.h"

struct draft;

struct draft_hooks {
    /* `ours` says that there were changes, all went through, and the size is what they explain. */
    void (*settled)(void *owner, const struct backend_attr *attr, bool ours);
    /* A change failed, so what the kernel holds of the file may be wrong. */
    void (*failed)(void *owner, int error);
    /* Whether this is the state in which the file was last settled. */
    bool (*is_known)(void *owner, const struct backend_attr *attr);
};

struct draft *draft_new(struct transfer *transfer, const struct draft_hooks *hooks, void *owner);

/* No hook is called after it. A copy with unsettled changes is dropped. */
void draft_close(struct draft *draft);

/* The server's file has this size now, and `copy`, which may be NULL, holds all of it. */
void draft_restart(struct draft *draft, uint64_t size, struct copy *copy);

/* Returns once the bytes are on their way. A remote with O_APPEND ignores `offset`. */
int draft_write(struct draft *draft, const struct caller *caller, struct remote *remote,
                uint64_t offset, const void *data, size_t length);

/* Sets attributes behind the writes. Without `wait`, a failure shows in `remote` later. */
int draft_setstat(struct draft *draft, const struct caller *caller, struct remote *remote,
                  const struct backend_attr *attr, bool wait);

/* Copies from `source` on the server, and waits. */
int draft_copy(struct draft *draft, const struct caller *caller, struct remote *source,
               uint64_t source_offset, struct remote *remote, uint64_t offset, uint64_t length);

/* Sends all of the copy through a remote whose file is empty, and waits. It must be settled. */
int draft_resend(struct draft *draft, struct remote *remote);

/* Waits for the answers to all changes so far. */
int draft_drain(struct draft *draft, const struct caller *caller, bool firmly);

/* Drains, and in the same round trip asks for the file's state, and with `sync` for an fsync. */
int draft_settle(struct draft *draft, const struct caller *caller, struct remote *remote,
                 bool sync);

/* A write, or with no `data` a truncation to `offset`. */
struct local_edit {
    uint64_t offset;
    const void *data;
    size_t length;
    bool append; /* sets `offset` */
};

/*
 * For write-back: changes the copy and tells the server nothing. Lets go of the lock. -ENOBUFS says
 * that the budget has no room now. This and draft_seal() must wait while draft_is_busy().
 */
int draft_edit(struct draft *draft, struct local_edit *edit);

/* For write-back: the journal has the edits so far, which settles the draft. */
void draft_seal(struct draft *draft);
bool draft_is_busy(const struct draft *draft);

/* Answers `request` from the copy and lets go of the lock to do so. False if there is no copy. */
bool draft_read(struct draft *draft, struct read_request *request);

struct copy *draft_copy_of(const struct draft *draft);
uint64_t draft_size(const struct draft *draft);
bool draft_is_settled(const struct draft *draft);

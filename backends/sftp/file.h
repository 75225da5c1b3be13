/*
 * An open file: a queue of jobs, and a handle on each connection where it has one.
 *
 * Jobs start in order, as many at once as can be without changing the result, and are reported in
 * order. A job therefore stays in the queue until all before it are done, and after a lost
 * connection the queue is simply run again from its head.
 */
#pragma once

#include "backends/sftp/job.h"
#include "backends/sftp/likeness.h"

#include <fcntl.h>

enum handle_state {
    HANDLE_NONE,
    HANDLE_OPENING,
    HANDLE_OPEN,
    HANDLE_BARRED, /* a second handle could not be had on this connection */
};

struct handle {
    enum handle_state state;
    GBytes *bytes;
};

struct file {
    GList link, stirred_link;
    bool is_stirred;
    struct client *client;
    char *path; /* follows our renames */
    int flags;
    enum backend_lane lane;

    bool is_open;       /* its first open has worked */
    int error;          /* what all its jobs give from now on, or 0 */
    bool is_gone;       /* we removed or replaced its name, so it cannot be reopened */
    bool is_closing;    /* its close is queued */
    bool yields;        /* it gives up its handles as soon as no job uses them */
    bool is_parked;     /* it did, and is reopened only for a job */
    bool is_written;    /* it was changed, and the server has not confirmed a close since */
    unsigned moves;     /* how often its name has changed */
    unsigned borrowers; /* copies from it, in other files' queues */
    unsigned reopen_losses;
    bool owes_mode; /* its mode was widened for a reopen, and must be set back to `owed_mode` */
    uint32_t owed_mode;

    struct handle handles[SFTP_MAX_CONNECTIONS];
    struct likeness likeness; /* as of the last job that left the queue */
    GQueue jobs;
    GList *cursor;    /* no job before this one is waiting; NULL if none is */
    unsigned started; /* jobs before the cursor */
    uint64_t moved;   /* bytes that its jobs were to read or write */
    double answered_at;
};

enum turn {
    TURN_OPEN,
    TURN_READ,
    TURN_LOOK,
    TURN_WRITE,  /* at a known offset */
    TURN_CHANGE, /* any other change that is made in one round */
    TURN_ALONE,  /* runs with no other */
    TURN_CLOSE,
};

/* The first member of each kind of job on a file. */
struct file_job {
    struct job job;
    GList queue_link;
    enum turn turn;
    struct change change;
    size_t piece;          /* the size of the writes into which it is cut, once it has begun */
    uint64_t landed;       /* of an append: the bytes that were found to have arrived */
    struct file *borrowed; /* must have a handle on the same connection */
    bool looked_again;
};

static inline bool sftp_file_writes(const struct file *file)
{
    return (file->flags & O_ACCMODE) != O_RDONLY;
}

/* A file is freed when its close leaves the queue (turns.h). */
struct file *sftp_file_new(struct client *client, const char *path, int flags,
                           enum backend_lane lane);
void sftp_file_free(struct file *file);

/* A job for `file`, in a zeroed struct of `size` bytes. */
void *sftp_file_job_new(struct file *file, size_t size, job_step *begin, enum turn turn);
void sftp_file_submit(struct file_job *job);
/* Queues `job` straight after `running`. */
void sftp_file_submit_after(struct file_job *job, struct file_job *running);

/* The handle with which a running job works. */
GBytes *sftp_file_handle(const struct file *file, const struct job *job);

/* Takes over the handle in `opened`. */
void sftp_file_take_handle(struct file *file, const struct connection *connection,
                           struct answer *opened);

/* Closes all its handles, without waiting. */
void sftp_file_release(struct file *file);

/* Its likeness, widened by the changes that may be on their way to it. */
struct likeness sftp_file_expect(const struct file *file);

/* Something happened that may let the file go on. */
void sftp_file_stir(struct file *file);
/* The same, where a job that had started is waiting again. */
void sftp_file_rewind(struct file *file);

void sftp_files_stir_all(struct client *client);

/* What was done by name to a file that may be open. `to` is NULL for a removal. */
void sftp_files_moved(struct client *client, const char *from, const char *to);
void sftp_files_changed(struct client *client, const char *path, const struct change *change);
/* Whether an unfinished job may yet take `path` away. */
bool sftp_files_may_move(const struct client *client, const char *path);

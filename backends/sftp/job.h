/*
 * A job is one operation on its way: a chain of steps with a round trip between each two.
 *
 * A step asks its requests (requests.h), which are pipelined, and then does exactly one of these:
 * names the step to run once all are answered, finishes the job, or hands over to a child job.
 * If the connection is lost, the job later runs again from `begin`. Its answers are then as they
 * were, which is how a step knows that a change may already have been made.
 */
#pragma once

#include "backends/sftp/client.h"
#include "backends/sftp/errors.h"

struct file;
struct job;

typedef void job_step(struct job *job);

enum job_state {
    JOB_WAITING,   /* for a connection, or for its turn on a file */
    JOB_RUNNING,   /* on a connection */
    JOB_SUSPENDED, /* for a child */
    JOB_FINISHED,
};

/* The first member of each kind of job. */
struct job {
    GList link;
    struct client *client;
    enum job_state state;
    job_step *begin;
    job_step *next;
    job_step *ended; /* if set, runs as the job finishes, however that came about */
    job_step *clear; /* if set, frees what the kind of job holds; maybe without the lock */

    struct backend_done done;
    struct backend_reply reply;
    struct job *parent; /* told instead of `done` */
    int outcome;        /* of its last child, or of sftp_job_explain() */

    enum backend_lane lane;
    char *path;
    char *source;                  /* the other path, if there is one */
    struct file *file;             /* in whose queue it stands, if any */
    struct connection *connection; /* on which it runs, or last ran */
    struct connection *bound;      /* if set, it runs there or finishes with -EAGAIN */

    unsigned unanswered;
    GQueue held; /* requests behind a fence */
    bool fence_next;
    bool awaits_close; /* of a rename: it moves nothing yet, so reopens need not wait for it */
    bool was_sent;     /* the server may have acted on it */
    bool was_heard;    /* since it last began */
    unsigned losses;   /* connections that ended while it was next to be answered */
    int doom;          /* if set, the error with which it finishes instead of beginning anew */

    struct answer change, look, prior;

    struct failure failure;
    struct evidence *evidence;
    job_step *explained;
    unsigned handles_at_failure, cramped_tries; /* see room.h */
};

/* A zeroed struct of `size` bytes that starts with a job. `path` may be NULL. */
void *sftp_job_new(struct client *client, size_t size, job_step *begin, const char *path);

/* Queues a job that is on no file. */
void sftp_job_submit(struct job *job);

void sftp_job_start(struct job *job, struct connection *connection);

/* Adds a request to the round. `answer` may be NULL. */
struct request *sftp_job_ask(struct job *job, struct answer *answer, uint8_t type,
                             enum expect expect);

/*
 * The round's later requests must take effect after its earlier ones. Where the server does not
 * see to that, they are held back. Servers that reorder at all mostly do it to reads and writes.
 */
void sftp_job_fence(struct job *job);
void sftp_job_fence_data(struct job *job);

/* `next` runs once the round is answered, which is at once if it is empty. */
void sftp_job_then(struct job *job, job_step *next);

/* `job` begins anew at `next` once `child`, which the caller queues, has set its `outcome`. */
void sftp_job_await(struct job *job, struct job *child, job_step *next);

/* The job begins anew when it next has a connection and, on a file, its turn. */
void sftp_job_postpone(struct job *job);

/* Nothing of the job may be unanswered. */
void sftp_job_finish(struct job *job, int error);

/* Finishes well, with the attributes in `look` if that worked. */
void sftp_job_succeed(struct job *job);

/* Sets `outcome` to the errno behind `answer`, looking at the server if needed, and runs `next`. */
void sftp_job_explain(struct job *job, enum deed deed, const struct answer *answer, job_step *next);

/* Explains, and finishes with the result. */
void sftp_job_fail(struct job *job, enum deed deed, const struct answer *answer);

/* Passes a finished job on to its parent, or queues its callback. */
void sftp_job_retire(struct job *job);

/* Calls back and frees, without the lock. */
void sftp_job_deliver(struct job *job);

/* What a connection tells its jobs. */
void sftp_job_sent(struct job *job, const struct request *request);
void sftp_job_answered(struct job *job, double turn_at, double now);
void sftp_job_interrupt(struct job *job);

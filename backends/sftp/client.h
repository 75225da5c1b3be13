/*
 * The state that the parts of the SFTP backend share.
 *
 * Each operation is a job (job.h), which sends requests on a connection (connection.h) in rounds.
 * Jobs on an open file wait their turn in its queue (file.h). link.h decides when to log in and
 * when to give up.
 *
 * One lock guards the client and all its connections, jobs and files, and every function of this
 * folder's inner headers expects it to be held unless it says otherwise. It is let go for stream
 * I/O and for callbacks. Nothing that happens starts other work directly: it queues that work, and
 * sftp_client_settle() does it before the lock is let go. So no step ever runs inside another.
 */
#pragma once

#include "backends/sftp/connection.h"
#include "backends/sftp/sftp.h"

#include <pthread.h>

/* Whether a server's open for writing leaves a file's bytes alone, as it should. */
enum keeps {
    KEEPS_UNKNOWN,
    KEEPS_BYTES,
    KEEPS_NOTHING,
};

/* What is known of the server. */
struct traits {
    unsigned extensions; /* a bit for each enum sftp_extension */
    size_t read_piece, write_piece;
    unsigned max_handles;
    bool is_serial;  /* of a kind that serves one request after another */
    bool is_openssh; /* which passes each request to the system as it is */
    bool overtakes;  /* it has answered out of order */
    bool refuses_fsetstat;
    bool refuses_fstat;
    enum keeps keeps;
};

struct client {
    struct backend backend;
    struct sftp_settings settings;
    struct dialer *dialer;
    int cancel_fd; /* readable once stopped */
    bool finds_account, may_write_for_account;
    bool has_keeper;
    pthread_t keeper; /* watches the deadlines, and calls back when no connection does */

    pthread_mutex_t lock; /* guards what follows */
    pthread_cond_t keeper_wake;
    pthread_cond_t link_changed;
    bool ending;

    /* The first serves everything; the others serve the bulk lane, and only while it is ready. */
    struct connection connections[SFTP_MAX_CONNECTIONS];
    unsigned started_connections;

    enum backend_link link;
    int failure;    /* what every operation gives at once, or 0 */
    double lost_at; /* while BACKEND_LINK_CONNECTING: since when, or 0 before the first need */
    bool is_needed; /* an operation came since the last refusal, or since the start */
    bool is_starting;
    bool has_been_up;
    int login_error; /* of the latest failed login, which `login_problem` explains */
    struct problem login_problem;
    unsigned refusals;
    unsigned early_losses; /* of the first connection, in a row, just as another logged in */

    char *root; /* the mounted folder as the server names it; NULL until it was checked */
    struct traits traits;
    bool knows_account;
    uint32_t account_uid, account_gid;
    uint64_t requests, reconnects;
    size_t listing_budget;

    GQueue waiting;  /* jobs on paths that have no connection */
    GQueue moves;    /* unfinished jobs that may take a file's name away */
    GQueue files;    /* all of them, least recently used first */
    GQueue stirred;  /* files that may be able to go on */
    GQueue finished; /* jobs whose `done` is due, in order */
    bool is_delivering;
};

static inline bool sftp_offers(const struct client *client, enum sftp_extension extension)
{
    return client->traits.extensions & (1U << extension);
}

/* Whether requests take effect in the order in which they are sent. */
static inline bool sftp_keeps_order(const struct client *client)
{
    return client->traits.is_serial && !client->traits.overtakes;
}

/* ProFTPD follows a link in LSTAT and in RENAME, and makes a target absolute in READLINK. */
static inline bool sftp_blurs_links(const struct client *client)
{
    return client->traits.is_serial && !client->traits.is_openssh;
}

/* The ready connection that suits `lane` best, or NULL. */
struct connection *sftp_client_pick(struct client *client, enum backend_lane lane);

/* Does all the work that has become possible. */
void sftp_client_settle(struct client *client);

/* Settles and makes the callbacks that are due, without the lock. Only on our own threads. */
void sftp_client_deliver(struct client *client);

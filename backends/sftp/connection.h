/* The requests that are under way on one stream. pump.h moves their bytes. */
#pragma once

#include "backends/sftp/answer.h"

#include <pthread.h>

struct client;
struct job;

struct request {
    GList link;
    uint32_t id;
    uint8_t type;
    enum expect expect;
    enum backend_lane lane;
    struct job *job;       /* NULL if nobody waits for it */
    struct answer *answer; /* the job's, or NULL if the reply does not matter */
    struct answer *proves; /* of a READLINK: the LSTAT that was of a link if this works */
    GByteArray *fields;    /* what follows the id */
    const void *payload;   /* what follows the fields: the caller's data, not copied */
    size_t payload_length;
    size_t weight;   /* the file data that it moves */
    bool is_patient; /* the server may take long over it */
    bool is_fenced;  /* it leaves once its job's earlier requests are answered */
    double sent_at;
    double overtaken_at; /* when a later request was answered first, or 0 */
};

enum connection_state {
    CONNECTION_CLOSED,
    CONNECTION_GREETING, /* logged in, and learning what the server can do */
    CONNECTION_READY,
};

struct connection {
    struct client *client;
    unsigned index;
    pthread_t thread;
    int wake_fd;
    bool is_asleep; /* its thread polls, and must be woken for new requests */
    enum connection_state state;
    struct stream *first_stream; /* from `start`, for the thread to take */

    uint32_t next_id;
    GQueue unsent[2]; /* by lane */
    GQueue sent;      /* oldest first */
    GQueue jobs;

    double heard_at;    /* its last sign of life */
    double owed_since;  /* the start of the silence, while a reply is owed */
    double replied_at;  /* its last whole reply */
    double round_trip;  /* the shortest seen, or 0 */
    size_t load;        /* the weight of its requests */
    double meter_since; /* the start of a stretch under load, in which `metered` was moved */
    size_t metered;

    /* See room.h. */
    unsigned handles, opening, closing;
    unsigned learnt_handles;
    double learnt_until;
    GQueue cramped;

    /* See link.h. */
    double dialed_at, retry_at;
    unsigned failures; /* logins in a row that led to nothing */
    bool has_served;
};

/* For the caller to fill in, and to pass to sftp_connection_send() before the lock is let go. */
struct request *sftp_request_new(struct connection *connection, uint8_t type, enum expect expect);
void sftp_request_free(struct request *request);

/* Queues `request`. Its fields may still be added to until the lock is let go. */
void sftp_connection_send(struct connection *connection, struct request *request);

/* Closes `handle` without waiting for the reply. */
void sftp_connection_release(struct connection *connection, GBytes *handle, enum backend_lane lane);

/* Moves requests to `output`, prompt ones first, until that holds `enough` bytes. */
void sftp_connection_stage(struct connection *connection, GByteArray *output, size_t enough);

/* Takes one packet, without its length. After -EPROTO the connection must be dropped. */
int sftp_connection_receive(struct connection *connection, struct wire packet, double now);

/* Whether the server owes a reply. */
bool sftp_connection_is_owed(const struct connection *connection);

/* The request that has waited longest for its reply, or NULL. */
struct request *sftp_connection_oldest(const struct connection *connection);

/* Forgets all requests and handles, sends the jobs back to wait, and has the thread hang up. */
void sftp_connection_drop(struct connection *connection);

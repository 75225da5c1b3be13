/*
 * The inside of a content. content.c answers reads, fetch.c asks for pieces and stores them, and
 * witness.c tells a file that grew from one that was rewritten.
 */
#pragma once

#include "fs/transfer/content.h"

/* The kernel's own unit of reading ahead, and one request to most servers. */
#define PIECE (UINT64_C(128) << 10)

/* All the pieces in memory together. Half of it may be read ahead. */
#define MOST_IN_MEMORY (UINT64_C(64) << 20)

#define WITNESS_BYTES 1024

/*
 * REQUESTED -> SUSPECT            the file's size or time had moved
 * REQUESTED, SUSPECT -> HELD      accepted, with no copy to go to
 * any of those -> STORING         accepted, or the copy came later
 * STORING -> HELD                 the copy failed
 * A piece that is stored, failed or pushed out of memory leaves the content's table.
 */
enum piece_state {
    PIECE_REQUESTED,
    PIECE_SUSPECT,
    PIECE_STORING,
    PIECE_HELD,
};

/* It is its own read, and call.references count its users. */
struct piece {
    struct call call;
    struct content *content;
    uint64_t number;
    size_t length;
    char *data;
    enum piece_state state;
    GQueue *queue; /* while HELD: transfer.unread or transfer.consumed */
    GList link;
};

/* Some bytes that the file had when they were fetched. */
struct witness {
    uint64_t offset;
    size_t length;
    char data[WITNESS_BYTES];
};

struct content {
    struct transfer *transfer;
    const struct content_hooks *hooks;
    void *owner; /* NULL once closed */
    unsigned references;
    struct version version;
    int64_t own_mtime;
    int error;    /* -ESTALE once the file was rewritten */
    bool retimed; /* its mtime may also be `own_mtime` */

    struct remote *remote;
    struct copy *copy;
    uint8_t *stored;  /* while filling: a bit for each piece that is in the copy */
    uint64_t missing; /* pieces that are not */
    GHashTable *pieces;
    GQueue waiters;
    double waited_since;
    unsigned deliveries; /* under way, with the lock let go */
    unsigned stragglers; /* those of them that have outlasted the last close */

    uint64_t next;      /* the piece to ask for next */
    uint64_t ahead_end; /* while streaming: where reading ahead stops */
    uint64_t unasked;   /* while filling: pieces that are neither stored nor in the table */
    GQueue *turn;       /* the transfer's queue that it is in, or NULL */
    GList turn_link;
    bool hurried;
    bool paused;    /* a piece failed: nothing is asked for until somebody reads again */
    bool streaming; /* it counts in transfer.streams */
    bool offered;   /* `wanted` was called for sequential reading */

    double open_seconds;
    double own_seconds;
    double first_seconds; /* what its first piece took beyond its bytes, or below 0 before that */
    double scattered;

    bool bound;                  /* the remote is known to be the file that has this version */
    bool grew;                   /* the file is longer now, and its start is unchanged */
    bool hearing;                /* the witnesses are being read again */
    struct version grown;        /* the last such state that the witnesses vouched for */
    struct witness witnesses[2]; /* of the first piece that came, and of the latest */
};

static inline uint64_t content_piece_count(const struct content *content)
{
    return (content->version.size + PIECE - 1) / PIECE;
}

static inline struct piece *content_find_piece(const struct content *content, uint64_t number)
{
    return g_hash_table_lookup(content->pieces, &number);
}

static inline bool content_has_stored(const struct content *content, uint64_t number)
{
    return content->copy && (!content->stored || content->stored[number / 8] >> number % 8 & 1);
}

/* content.c */
struct content *content_share(struct content *content);
void content_release(struct content *content);
/* Answers the waiters that can be answered. Lets go of the lock. */
void content_answer_waiters(struct content *content);
/* The same, on a worker. */
void content_answer_soon(struct content *content);

/* fetch.c */
void fetch_piece(struct content *content, uint64_t number);
/* Gives the content a turn if it wants pieces, and fills the window. */
void fetch_schedule(struct content *content);
/* Stops asking, and forgets the pieces. */
void fetch_stop(struct content *content);
void fetch_accept(struct piece *piece);
void fetch_fail(struct piece *piece, int error);
void fetch_note_consumed(struct piece *piece);
/* Goes on without the copy, by streaming. */
void fetch_lose_copy(struct content *content, int error);
/* The file was rewritten. */
void fetch_note_rewritten(struct content *content);

/* witness.c */
void witness_note(struct content *content, const struct piece *piece);
/* Decides about a piece that came with another version: accepts it now or later, or fails. */
void witness_judge(struct piece *piece, struct version seen);

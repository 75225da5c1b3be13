/*
 * Files in the order of their eviction.
 *
 * A file that ranks above all that are queued joins the queue, in O(1). Any other goes into a heap,
 * in O(log n). So LRU and FIFO run at the speed of a list, and a file whose hold ends still returns
 * to its exact place.
 */
#pragma once

#include <stdalign.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/queue.h>

/* The lowest value goes first, and among equal values the lowest tie. */
struct rank {
    double value;
    uint64_t tie;
};

enum standing {
    STANDING_REMEMBERED, /* not resident; on the policy's history list */
    STANDING_RANKED,     /* resident, and in the ranking */
    STANDING_HELD,       /* resident, and on no list */
};

/* A file as a policy knows it. */
struct ranked_file {
    uint64_t key;
    uint64_t size;
    double cost;
    uint64_t used; /* the policy's clock at the last request or admission */
    struct rank rank;
    TAILQ_ENTRY(ranked_file) link; /* in the ranking's queue, or in the history */
    uint32_t place;                /* the ranking's own */
    enum standing standing;
    alignas(uint64_t) unsigned char notes[]; /* the kind's own */
};

TAILQ_HEAD(ranked_files, ranked_file);

struct ranking {
    struct ranked_files queue; /* sorted */
    struct ranking_entry *heap;
    size_t heap_length;
    size_t heap_capacity;
};

/* Empties a ranking, or readies a zeroed one. The files are not its to free. */
void ranking_clear(struct ranking *ranking);

void ranking_add(struct ranking *ranking, struct ranked_file *file);
void ranking_remove(struct ranking *ranking, struct ranked_file *file);

/* To be called as soon as the rank of a file in the ranking has changed. */
void ranking_move(struct ranking *ranking, struct ranked_file *file);

/* NULL if the ranking is empty. */
struct ranked_file *ranking_lowest(const struct ranking *ranking);

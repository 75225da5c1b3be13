/*
 * The index keeps what the mount knows over a remount: nodes, their names, their copies, and the
 * policy's state. It is a SQLite file that is read once, at the mount, and written in batches.
 *
 * Nothing in it is believed without asking the server, except while that is out of reach. So an
 * index that is damaged is replaced, and one that cannot be written is done without.
 *
 * An index belongs to one thread at a time. A batch is plain memory.
 */
#pragma once

#include "base/problem.h"

#include <stdbool.h>
#include <stdint.h>
#include <time.h>

#define INDEX_NAME "index.sqlite"

struct index;
struct index_batch;

struct index_node {
    uint64_t number;
    uint32_t mode, uid, gid, links;
    uint32_t flags; /* the tree's own */
    uint64_t size;
    struct timespec remote_mtime; /* as the server gave it */
    struct timespec mtime, atime, ctime;
    const char *target; /* or NULL */
    uint64_t key;
    double seconds, first_byte;
    double doubted_since;

    uint64_t copy_id; /* 0 if there is no copy */
    bool copy_is_guess;
    const void *sums;
    size_t sums_length;
};

/* What each call is given lasts until it returns. All nodes come before the first entry. */
struct index_reader {
    void (*node)(void *context, const struct index_node *node);
    void (*entry)(void *context, uint64_t parent, const char *name, uint64_t number);
    void *context;
};

/* Fails only to refuse an index that is newer or another remote's. `folder` may be NULL. */
int index_open(const char *folder, const char *remote, struct index **index,
               struct problem *problem);
void index_free(struct index *index);

/* After an error, part of the index may have been read, and the next batch must be a whole one. */
int index_read(struct index *index, const struct index_reader *reader);

/* NULL if none was saved. */
GBytes *index_read_policy(struct index *index);

/*
 * Batches take effect at the commit, all or none. Only the first may be a whole one. After an error
 * or a roll-back they are undone, and the next must be a whole one.
 */
int index_write(struct index *index, const struct index_batch *batch);
int index_commit(struct index *index);
void index_roll_back(struct index *index);

/* Bytes on disk, with the log. Any thread. */
uint64_t index_size(const struct index *index);

/* A `whole` batch replaces all that the index holds. Changes apply in the order of these calls. */
struct index_batch *index_batch_new(bool whole);
void index_batch_free(struct index_batch *batch);
bool index_batch_is_empty(const struct index_batch *batch);
void index_put_node(struct index_batch *batch, const struct index_node *node);
void index_delete_node(struct index_batch *batch, uint64_t number);
void index_put_entry(struct index_batch *batch, uint64_t parent, const char *name, uint64_t number);
void index_delete_entry(struct index_batch *batch, uint64_t parent, const char *name);
void index_put_policy(struct index_batch *batch, GBytes *state);

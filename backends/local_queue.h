/*
 * Runs the local backend's calls on worker threads, in order on each file, and under a deadline.
 *
 * A call that passes its deadline is abandoned: its caller is told, and it runs on alone. If no
 * other call has returned meanwhile, the folder counts as down until one does.
 */
#pragma once

#include "backends/local_call.h"

struct local_queue;
struct local_file;

struct local_task {
    struct local_call call;
    local_run *run;
    struct backend_done done;
    struct local_file *file;   /* on which it is, or NULL */
    struct local_file *source; /* of a copy */
    void *buffer;              /* the caller's, for a read */
    const void *data;          /* the caller's, for a write */
};

struct local_queue *local_queue_new(const char *folder, double timeout);

/* As in struct backend_ops. */
int local_queue_start(struct local_queue *queue, struct problem *problem);
void local_queue_stop(struct local_queue *queue);
void local_queue_free(struct local_queue *queue);
void local_queue_get_state(struct local_queue *queue, struct backend_state *state);

/* Its first task must run local_open, and its last local_close. */
struct local_file *local_file_new(void);

/* Takes over the strings in `task`. */
void local_queue_add(struct local_queue *queue, const struct local_task *task);

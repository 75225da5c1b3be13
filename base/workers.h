/* Threads for work that may block, and that the thread which finds it must therefore pass on. */
#pragma once

#include <pthread.h>

struct workers;

/* Starts a thread that receives no signals. Aborts if there is none to be had. */
pthread_t thread_start(const char *name, void *(*run)(void *argument), void *argument);

/* A pool that grows on demand to `limit` threads. Jobs start in the order of their arrival. */
struct workers *workers_new(const char *name, unsigned limit);

/* Never blocks and never runs the job itself, so the caller may hold any lock. */
void workers_add(struct workers *workers, void (*run)(void *argument), void *argument);

/* Ends the threads once they are idle, and so what they keep for themselves. Jobs start new ones.
 */
void workers_retire(struct workers *workers);

/* Runs all jobs, also those that jobs add, and ends the threads. */
void workers_free(struct workers *workers);

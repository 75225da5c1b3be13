/*
 * Locks that are released with their scope, and waits that a caller can walk away from.
 *
 * These wrap pthreads and not GLib's GMutex, which ThreadSanitizer cannot see.
 */
#pragma once

#include <glib.h>
#include <pthread.h>
#include <stdbool.h>

/* Holds `mutex` until the end of the enclosing block. */
#define WITH_LOCK(mutex)                                                                           \
    pthread_mutex_t *G_PASTE(held_, __LINE__) __attribute__((cleanup(lock_scope_end), unused)) =   \
        lock_scope_begin(mutex)

/* Lets go of `mutex`, which must be held, for the statement or block that follows. */
#define WITHOUT_LOCK(mutex)                                                                        \
    for (pthread_mutex_t * dropped __attribute__((cleanup(lock_gap_end))) = lock_gap_begin(mutex), \
                                   *once = dropped;                                                \
         once; once = NULL)

/* Whoever waits for an operation: a program in a system call, or a landlordctl command. */
struct caller {
    /*
     * Whether nobody wants the result any more. With `firmly` the answer is yes only if the caller
     * is dying, so that a handled signal does not fail a change. Called with no lock held.
     */
    bool (*gave_up)(const struct caller *caller, bool firmly);
    double since; /* when it asked, by clock_now() */
    int id;       /* its thread, or 0 */
};

/* Waits for `condition` for at most `seconds`. Returns false if the time ran out. */
bool lock_wait_for(pthread_cond_t *condition, pthread_mutex_t *mutex, double seconds);

/*
 * One step of a wait: call it in a loop that tests what is waited for. Returns -EINTR once the
 * caller has given up, otherwise 0. A NULL caller never gives up.
 */
int lock_wait(pthread_cond_t *condition, pthread_mutex_t *mutex, const struct caller *caller,
              bool firmly);

/* The halves of the macros above. */
pthread_mutex_t *lock_scope_begin(pthread_mutex_t *mutex);
void lock_scope_end(pthread_mutex_t **mutex);
pthread_mutex_t *lock_gap_begin(pthread_mutex_t *mutex);
void lock_gap_end(pthread_mutex_t **mutex);

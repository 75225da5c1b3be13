#include "base/lock.h"

#include "base/clock.h"

#include <errno.h>
#include <math.h>

/* Short enough that Ctrl-C feels immediate. */
#define PATIENCE_SECONDS 0.05

bool lock_wait_for(pthread_cond_t *condition, pthread_mutex_t *mutex, double seconds)
{
    struct timespec until;
    clock_gettime(CLOCK_MONOTONIC, &until);
    double whole;
    double fraction = modf(fmax(seconds, 0) + (double)until.tv_nsec / 1e9, &whole);
    until.tv_sec += (time_t)whole;
    until.tv_nsec = (long)(fraction * 1e9);
    return pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, &until) != ETIMEDOUT;
}

int lock_wait(pthread_cond_t *condition, pthread_mutex_t *mutex, const struct caller *caller,
              bool firmly)
{
    if (!caller) {
        pthread_cond_wait(condition, mutex);
        return 0;
    }
    lock_wait_for(condition, mutex, PATIENCE_SECONDS);
    if (clock_now() - caller->since < PATIENCE_SECONDS)
        return 0;
    bool gave_up = false;
    WITHOUT_LOCK(mutex)
        gave_up = caller->gave_up(caller, firmly);
    return gave_up ? -EINTR : 0;
}

pthread_mutex_t *lock_scope_begin(pthread_mutex_t *mutex)
{
    pthread_mutex_lock(mutex);
    return mutex;
}

void lock_scope_end(pthread_mutex_t **mutex)
{
    pthread_mutex_unlock(*mutex);
}

pthread_mutex_t *lock_gap_begin(pthread_mutex_t *mutex)
{
    pthread_mutex_unlock(mutex);
    return mutex;
}

void lock_gap_end(pthread_mutex_t **mutex)
{
    pthread_mutex_lock(*mutex);
}

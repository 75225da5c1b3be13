#include "backends/ssh/patience.h"

#include "base/clock.h"

#include <errno.h>
#include <math.h>

/* poll(2) does not count time spent in suspend, so the clock is read at least this often. */
#define LONGEST_POLL_SECONDS 1.0

struct patience patience_begin(double timeout, int cancel_fd)
{
    double now = clock_now();
    return (struct patience){
        .timeout = timeout,
        .deadline = now + timeout,
        .limit = now + timeout + LOGIN_GRACE_SECONDS,
        .cancel_fd = cancel_fd,
    };
}

void patience_renew(struct patience *patience)
{
    patience->deadline = fmin(clock_now() + patience->timeout, patience->limit);
}

int patience_poll(const struct patience *patience, struct pollfd *fds, size_t count)
{
    g_assert(count <= PATIENCE_MAX_FDS);
    struct pollfd all[PATIENCE_MAX_FDS + 1];
    for (size_t i = 0; i < count; i++)
        all[i] = fds[i];
    all[count] = (struct pollfd){.fd = patience->cancel_fd, .events = POLLIN};
    for (;;) {
        double left = patience->deadline - clock_now();
        if (left <= 0)
            return -ETIMEDOUT;
        if (poll(all, count + 1, (int)ceil(fmin(left, LONGEST_POLL_SECONDS) * 1000)) > 0)
            break;
    }
    if (all[count].revents)
        return -ECANCELED;
    for (size_t i = 0; i < count; i++)
        fds[i].revents = all[i].revents;
    return 0;
}

int patience_wait(const struct patience *patience, int fd, short events)
{
    return patience_poll(patience, &(struct pollfd){.fd = fd, .events = events}, 1);
}

int patience_explain(const struct patience *patience, int error, const char *host,
                     struct problem *problem)
{
    if (error == -ECANCELED)
        return problem_set(problem, error, "the login to %s was interrupted", host);
    return problem_set(problem, error,
                       "cannot reach %s: no answer for %g s; check the host and the network, or "
                       "raise timeout=",
                       host, patience->timeout);
}

/* How long a dial waits: for the timeout since the last sign of life, or until it is cancelled. */
#pragma once

#include "backends/stream.h"

/* What sshd allows for a whole login by default, and so the most that one can usefully take. */
#define LOGIN_GRACE_SECONDS 120.0

#define PATIENCE_MAX_FDS 4

struct patience {
    double timeout;
    double deadline; /* by clock_now() */
    double limit;    /* for the deadline, so that a trickle of bytes cannot hold a dial for ever */
    int cancel_fd;   /* or -1 */
};

struct patience patience_begin(double timeout, int cancel_fd);

/* Notes a sign of life. */
void patience_renew(struct patience *patience);

/* As poll(2) on at most PATIENCE_MAX_FDS descriptors. Gives 0, -ETIMEDOUT or -ECANCELED. */
int patience_poll(const struct patience *patience, struct pollfd *fds, size_t count);

/* The same for one descriptor. */
int patience_wait(const struct patience *patience, int fd, short events);

/* Words `error`, which one of the above gave while waiting for `host`, and returns it. */
int patience_explain(const struct patience *patience, int error, const char *host,
                     struct problem *problem);

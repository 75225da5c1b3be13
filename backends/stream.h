/* A byte stream to an SFTP server, and what makes such streams. */
#pragma once

#include "base/problem.h"

#include <poll.h>
#include <stdbool.h>
#include <sys/types.h>

#define STREAM_MAX_FDS 3

struct stream;

/* A stream belongs to one thread at a time, and never blocks it. */
struct stream_ops {
    /* Bytes read, 0 at the end, -EAGAIN, or another negative errno. */
    ssize_t (*read)(struct stream *stream, void *buffer, size_t length);
    /* Bytes taken, -EAGAIN, or another negative errno. Offer the rest again later, unchanged. */
    ssize_t (*write)(struct stream *stream, const void *data, size_t length);
    /*
     * Fills in what to poll and returns how many. Call it only when `read` was the last call and
     * gave -EAGAIN, since a write can take in data too. After the poll, always call `read`.
     */
    int (*wait_on)(struct stream *stream, bool want_write, struct pollfd fds[STREAM_MAX_FDS]);
    /* Why the stream ended, with the errors of dialer_ops.dial. A login may fail this late. */
    int (*explain)(struct stream *stream, struct problem *problem);
    void (*free)(struct stream *stream);
};

struct stream {
    const struct stream_ops *ops;
};

struct dial_request {
    bool interactive; /* the user may be prompted, and the timeout does not count that time */
    bool bulk;        /* the stream is for file data */
    double timeout;
    int cancel_fd; /* becomes readable when the dial should give up with -ECANCELED */
};

struct dialer;

struct dialer_ops {
    /*
     * Blocks until the server's first bytes can be expected within the timeout. `greeting` is sent
     * first, so that the dialer can tell a finished login by the answer, which it leaves unread.
     * Several threads may dial at once. Errors:
     *   -EHOSTDOWN, -ETIMEDOUT   out of reach, and worth trying again
     *   -EACCES                  the login was refused, or needs a prompt
     *   -EKEYREJECTED            the host key is changed, revoked or unknown
     *   -EPROTONOSUPPORT         no SFTP there
     */
    int (*dial)(struct dialer *dialer, const struct dial_request *request, const void *greeting,
                size_t greeting_length, struct stream **stream, struct problem *problem);
    /* After the first dial: whether another login can be had without the user. */
    bool (*is_unattended)(struct dialer *dialer);
    void (*free)(struct dialer *dialer);
};

struct dialer {
    const struct dialer_ops *ops;
};

#include "backends/ssh/plain.h"

#include "base/io.h"

#include <errno.h>
#include <glib-unix.h>
#include <unistd.h>

struct plain {
    struct stream stream;
    int input;
    int output;
    char *peer;
};

static ssize_t plain_read(struct stream *stream, void *buffer, size_t length)
{
    ssize_t count = read(((struct plain *)stream)->input, buffer, length);
    return count < 0 ? -errno : count;
}

static ssize_t plain_write(struct stream *stream, const void *data, size_t length)
{
    ssize_t count = write(((struct plain *)stream)->output, data, length);
    return count < 0 ? -errno : count;
}

static int plain_wait_on(struct stream *stream, bool want_write, struct pollfd fds[STREAM_MAX_FDS])
{
    const struct plain *plain = (struct plain *)stream;
    fds[0] = (struct pollfd){.fd = plain->input, .events = POLLIN};
    fds[1] = (struct pollfd){.fd = plain->output, .events = POLLOUT};
    return want_write ? 2 : 1;
}

static int plain_explain(struct stream *stream, struct problem *problem)
{
    return problem_set(problem, -EHOSTDOWN,
                       "the connection to %s was closed; check the server and the network",
                       ((struct plain *)stream)->peer);
}

static void plain_free(struct stream *stream)
{
    struct plain *plain = (struct plain *)stream;
    io_close(&plain->input);
    io_close(&plain->output);
    g_free(plain->peer);
    g_free(plain);
}

static const struct stream_ops plain_ops = {
    .read = plain_read,
    .write = plain_write,
    .wait_on = plain_wait_on,
    .explain = plain_explain,
    .free = plain_free,
};

int plain_open(int input, int output, const char *peer, const void *greeting, size_t length,
               struct stream **stream, struct problem *problem)
{
    struct plain *plain = g_new(struct plain, 1);
    *plain = (struct plain){{&plain_ops}, input, output, g_strdup(peer)};
    if (g_unix_set_fd_nonblocking(input, TRUE, NULL) &&
        g_unix_set_fd_nonblocking(output, TRUE, NULL) &&
        write(output, greeting, length) == (ssize_t)length) {
        *stream = &plain->stream;
        return 0;
    }
    int error = plain_explain(&plain->stream, problem);
    plain_free(&plain->stream);
    return error;
}

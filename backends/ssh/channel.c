#include "backends/ssh/channel.h"

#include "backends/ssh/failure.h"
#include "base/clock.h"
#include "base/io.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>
#include <sys/socket.h>

/* Large enough to make system calls rare, and small enough to stay in the processor's cache. */
#define INCOMING_SIZE ((size_t)256 << 10)

/* Writes wait once this much is queued. */
#define OUTGOING_LIMIT ((size_t)128 << 10)

/* Only a server that asks for answers and never reads them can make the queue this long. */
#define OUTGOING_HARD_LIMIT ((size_t)4 << 20)

/* libssh2 1.10 loses a block at each change of keys, so a session's blocks are freed with it. */
static void *reallocate(void *block, size_t size, void **abstract)
{
    struct channel *channel = *abstract;
    g_hash_table_steal(channel->blocks, block);
    void *moved = g_realloc(block, MAX(size, 1));
    g_hash_table_add(channel->blocks, moved);
    return moved;
}

static void *allocate(size_t size, void **abstract)
{
    return reallocate(NULL, size, abstract);
}

static void release(void *block, void **abstract)
{
    g_hash_table_steal(((struct channel *)*abstract)->blocks, block);
    g_free(block);
}

static ssize_t queue_outgoing(libssh2_socket_t socket G_GNUC_UNUSED, const void *data,
                              size_t length, int flags G_GNUC_UNUSED, void **abstract)
{
    struct channel *channel = *abstract;
    if (!channel->error && channel->outgoing->len > OUTGOING_HARD_LIMIT)
        channel->error = -ENOBUFS;
    if (channel->error)
        return -EPIPE;
    g_byte_array_append(channel->outgoing, data, (unsigned)length);
    return (ssize_t)length;
}

static ssize_t take_incoming(libssh2_socket_t socket G_GNUC_UNUSED, void *buffer, size_t length,
                             int flags G_GNUC_UNUSED, void **abstract)
{
    struct channel *channel = *abstract;
    size_t count = MIN(length, channel->incoming_end - channel->incoming_start);
    if (!count)
        return channel->error ? -ECONNRESET : -EAGAIN;
    memcpy(buffer, channel->incoming + channel->incoming_start, count);
    channel->incoming_start += count;
    return (ssize_t)count;
}

static void flush(struct channel *channel)
{
    if (!channel->outgoing->len || channel->error)
        return;
    ssize_t count =
        send(channel->socket, channel->outgoing->data, channel->outgoing->len, MSG_NOSIGNAL);
    if (count > 0)
        g_byte_array_remove_range(channel->outgoing, 0, (unsigned)count);
    else if (errno != EAGAIN)
        channel->error = -errno;
}

/* Returns whether there is input for libssh2. */
static bool fill(struct channel *channel)
{
    if (channel->incoming_start < channel->incoming_end)
        return true;
    ssize_t count = recv(channel->socket, channel->incoming, INCOMING_SIZE, 0);
    if (count <= 0) {
        if (!channel->error && (count == 0 || errno != EAGAIN))
            channel->error = count == 0 ? -ECONNRESET : -errno;
        return false;
    }
    channel->incoming_start = 0;
    channel->incoming_end = (size_t)count;
    channel->write_is_stuck = false;
    channel->heard = true;
    return true;
}

/* Unread, it would hold part of the window for ever. */
static void drain_errors(struct channel *channel)
{
    char piece[4096];
    ssize_t count = 0;
    while ((count = libssh2_channel_read_stderr(channel->sftp, piece, sizeof piece - 1)) > 0) {
        piece[count] = '\0';
        g_strlcat(channel->complaint, piece, sizeof channel->complaint);
    }
}

static ssize_t channel_read(struct stream *stream, void *buffer, size_t length)
{
    struct channel *channel = (struct channel *)stream;
    if (channel->has_first_byte) {
        channel->has_first_byte = false;
        *(char *)buffer = channel->first_byte;
        return 1;
    }
    for (;;) {
        /* Before the data, since any call may take in packets of the other kind. */
        drain_errors(channel);
        ssize_t count = libssh2_channel_read(channel->sftp, buffer, length);
        flush(channel);
        if (count > 0)
            return count;
        if (count < 0 && count != LIBSSH2_ERROR_EAGAIN)
            return channel->error ? channel->error : -ECONNRESET;
        if (libssh2_channel_eof(channel->sftp) > 0)
            return 0;
        if (channel->error || !fill(channel))
            return channel->error ? channel->error : -EAGAIN;
    }
}

static ssize_t channel_write(struct stream *stream, const void *data, size_t length)
{
    struct channel *channel = (struct channel *)stream;
    size_t done = 0;
    flush(channel);
    while (done < length && channel->outgoing->len < OUTGOING_LIMIT && !channel->error) {
        ssize_t count =
            libssh2_channel_write(channel->sftp, (const char *)data + done, length - done);
        if (count < 0 && count != LIBSSH2_ERROR_EAGAIN)
            return channel->error ? channel->error : -EPIPE;
        channel->write_is_stuck = count <= 0;
        if (channel->write_is_stuck)
            break;
        done += (size_t)count;
    }
    flush(channel);
    if (channel->error)
        return channel->error;
    return done ? (ssize_t)done : -EAGAIN;
}

static int channel_wait_on(struct stream *stream, bool want_write,
                           struct pollfd fds[STREAM_MAX_FDS])
{
    const struct channel *channel = (struct channel *)stream;
    bool can_send = channel->outgoing->len || (want_write && !channel->write_is_stuck);
    fds[0] = (struct pollfd){channel->socket, can_send ? POLLIN | POLLOUT : POLLIN, 0};
    return 1;
}

static int channel_explain(struct stream *stream, struct problem *problem)
{
    struct channel *channel = (struct channel *)stream;
    const char *detail =
        channel->error ? strerror(-channel->error) : g_strstrip(channel->complaint);
    return failure_explain(FAILURE_LOST, channel->target, detail, problem);
}

static void channel_free(struct stream *stream)
{
    struct channel *channel = (struct channel *)stream;
    if (channel->heard && !channel->error) {
        libssh2_session_disconnect(channel->session, "");
        flush(channel);
    }
    /* libssh2 would otherwise wait for the server to close its side. */
    channel->error = -ESHUTDOWN;
    channel->incoming_start = channel->incoming_end;
    libssh2_session_free(channel->session);
    g_hash_table_unref(channel->blocks);
    io_close(&channel->socket);
    g_byte_array_unref(channel->outgoing);
    g_free(channel->incoming);
    g_free(channel);
}

static const struct stream_ops channel_ops = {
    .read = channel_read,
    .write = channel_write,
    .wait_on = channel_wait_on,
    .explain = channel_explain,
    .free = channel_free,
};

static void start_library(void)
{
    libssh2_init(0);
}

struct channel *channel_new(const struct target *target, int socket)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, start_library);
    struct channel *channel = g_new(struct channel, 1);
    *channel = (struct channel){
        .stream = {&channel_ops},
        .target = target,
        .socket = socket,
        .blocks = g_hash_table_new_full(NULL, NULL, g_free, NULL),
        .outgoing = g_byte_array_new(),
        .incoming = g_malloc(INCOMING_SIZE),
    };
    channel->session = libssh2_session_init_ex(allocate, release, reallocate, channel);
    libssh2_session_set_blocking(channel->session, 0);
    libssh2_session_callback_set(channel->session, LIBSSH2_CALLBACK_SEND, (void *)queue_outgoing);
    libssh2_session_callback_set(channel->session, LIBSSH2_CALLBACK_RECV, (void *)take_incoming);
    return channel;
}

bool channel_await(struct channel *channel, struct patience *patience)
{
    if (channel->error)
        return false;
    while (!channel->error) {
        if (channel->outgoing->len)
            channel->sent_at = clock_now();
        flush(channel);
        if (fill(channel)) {
            patience_renew(patience);
            break;
        }
        if (!channel->error)
            channel->error = patience_wait(patience, channel->socket,
                                           channel->outgoing->len ? POLLIN | POLLOUT : POLLIN);
    }
    return true;
}

int channel_greet(struct channel *channel, const void *greeting, size_t length,
                  struct patience *patience)
{
    size_t sent = 0;
    for (;;) {
        if (sent < length) {
            ssize_t count =
                channel_write(&channel->stream, (const char *)greeting + sent, length - sent);
            sent += (size_t)MAX(count, 0);
        }
        ssize_t count = channel_read(&channel->stream, &channel->first_byte, 1);
        if (count > 0)
            break;
        if (count == 0)
            return -EPROTONOSUPPORT;
        if (count != -EAGAIN)
            return (int)count;
        if (sent == length || channel->write_is_stuck)
            channel_await(channel, patience);
    }
    channel->has_first_byte = true;
    return 0;
}

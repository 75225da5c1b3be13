#include "backends/sftp/pump.h"

#include "backends/sftp/greeting.h"
#include "backends/sftp/link.h"
#include "base/clock.h"
#include "base/lock.h"

#include <string.h>
#include <sys/eventfd.h>

/* Little enough that a prompt request is never far behind, and that both stay in the CPU's cache.
 */
#define OUTPUT_BATCH (128U << 10)
#define INPUT_BATCH (256U << 10)
#define INPUT_CAPACITY (SFTP_MAX_PACKET + 2 * INPUT_BATCH)
/* The start of a packet is moved to the front of the input if that is no more work than this. */
#define CHEAP_MOVE 4096
/* How much of a login script's output an error shows. */
#define MAX_SHOWN_TEXT 200

/* Touched only by the connection's thread, so it needs no lock. */
struct pump {
    struct connection *connection;
    struct stream *stream;
    GByteArray *output;
    size_t written;
    bool cannot_write; /* replies may still be waiting, and they lessen the doubt */
    uint8_t *input;
    size_t start, end; /* of what is not yet parsed */
    bool has_version;
};

static bool has_output(const struct pump *pump)
{
    return pump->written < pump->output->len;
}

static void write_output(struct pump *pump)
{
    while (has_output(pump) && !pump->cannot_write) {
        ssize_t count = pump->stream->ops->write(pump->stream, pump->output->data + pump->written,
                                                 pump->output->len - pump->written);
        if (count == -EAGAIN || count == 0)
            return;
        if (count < 0)
            pump->cannot_write = true;
        else
            pump->written += (size_t)count;
    }
}

static ssize_t read_input(struct pump *pump)
{
    size_t pending = pump->end - pump->start;
    if (pending <= CHEAP_MOVE || INPUT_CAPACITY - pump->end < INPUT_BATCH) {
        memmove(pump->input, pump->input + pump->start, pending);
        pump->start = 0;
        pump->end = pending;
    }
    ssize_t count = pump->stream->ops->read(pump->stream, pump->input + pump->end, INPUT_BATCH);
    if (count > 0)
        pump->end += (size_t)count;
    return count;
}

static void sleep_until_needed(struct pump *pump)
{
    struct connection *connection = pump->connection;
    struct pollfd fds[1 + STREAM_MAX_FDS] = {{.fd = connection->wake_fd, .events = POLLIN}};
    connection->is_asleep = true;
    WITHOUT_LOCK(&connection->client->lock) {
        int count = pump->stream->ops->wait_on(pump->stream, has_output(pump), fds + 1);
        eventfd_t wakes;
        if (poll(fds, 1 + (nfds_t)count, -1) > 0 && fds[0].revents)
            eventfd_read(connection->wake_fd, &wakes);
    }
    connection->is_asleep = false;
}

static int complain_of_text(const struct pump *pump, struct problem *problem)
{
    g_autofree char *text = g_strndup((const char *)pump->input + pump->start,
                                      MIN(pump->end - pump->start, MAX_SHOWN_TEXT));
    return problem_set(problem, -EPROTO,
                       "%s printed \"%s\" where SFTP should start; make its login scripts "
                       "(such as .bashrc) print nothing when there is no terminal",
                       pump->connection->client->settings.name, g_strstrip(text));
}

static int complain_of_reply(const struct pump *pump, struct problem *problem)
{
    return problem_set(problem, -EPROTO, "%s sent a malformed SFTP reply; check the server's log",
                       pump->connection->client->settings.name);
}

static int take_packet(struct pump *pump, struct wire packet, double now, struct problem *problem)
{
    if (pump->has_version) {
        int error = sftp_connection_receive(pump->connection, packet, now);
        return error ? complain_of_reply(pump, problem) : 0;
    }
    uint32_t version;
    unsigned extensions;
    if (sftp_get_u8(&packet) != SFTP_VERSION_REPLY ||
        sftp_version_decode(&packet, &version, &extensions) < 0)
        return complain_of_reply(pump, problem);
    if (version != SFTP_VERSION)
        return problem_set(problem, -EPROTONOSUPPORT,
                           "%s speaks SFTP version %u; let it offer version 3",
                           pump->connection->client->settings.name, version);
    pump->has_version = true;
    sftp_greet(pump->connection, extensions);
    return 0;
}

static int take_packets(struct pump *pump, struct problem *problem)
{
    struct connection *connection = pump->connection;
    double now = clock_now();
    connection->heard_at = connection->owed_since = now;
    while (connection->state != CONNECTION_CLOSED) {
        struct wire input = {.at = pump->input + pump->start, .left = pump->end - pump->start};
        struct wire header = input;
        if (sftp_get_u32(&header) > SFTP_MAX_PACKET)
            return pump->has_version ? complain_of_reply(pump, problem)
                                     : complain_of_text(pump, problem);
        struct wire packet = sftp_get_string(&input);
        if (input.bad)
            break;
        pump->start = pump->end - input.left;
        int error = take_packet(pump, packet, now, problem);
        if (error)
            return error;
    }
    return 0;
}

static int explain_end(struct pump *pump, struct problem *problem)
{
    int error = problem_set(problem, -EHOSTDOWN, "%s closed the connection",
                            pump->connection->client->settings.name);
    WITHOUT_LOCK(&pump->connection->client->lock)
        error = pump->stream->ops->explain(pump->stream, problem);
    return error ? error : -EHOSTDOWN;
}

static int turn(struct pump *pump, struct problem *problem)
{
    struct connection *connection = pump->connection;
    if (!has_output(pump)) {
        g_byte_array_set_size(pump->output, 0);
        pump->written = 0;
        sftp_connection_stage(connection, pump->output, OUTPUT_BATCH);
    }
    ssize_t count = 0;
    WITHOUT_LOCK(&connection->client->lock) {
        write_output(pump);
        count = read_input(pump);
    }
    if (connection->state == CONNECTION_CLOSED)
        return 0;
    if (count > 0) {
        int error = take_packets(pump, problem);
        if (!error)
            sftp_client_deliver(connection->client);
        return error;
    }
    if (count != -EAGAIN || pump->cannot_write)
        return explain_end(pump, problem);
    if (has_output(pump) ||
        (!connection->unsent[BACKEND_PROMPT].head && !connection->unsent[BACKEND_BULK].head))
        sleep_until_needed(pump);
    return 0;
}

void sftp_pump(struct connection *connection, struct stream *stream)
{
    g_autoptr(GByteArray) output = g_byte_array_new();
    g_autofree uint8_t *input = g_malloc(INPUT_CAPACITY);
    struct pump pump = {
        .connection = connection, .stream = stream, .output = output, .input = input};
    struct problem problem;
    while (connection->state != CONNECTION_CLOSED) {
        int error = turn(&pump, &problem);
        if (error && connection->state != CONNECTION_CLOSED)
            sftp_link_lose(connection, error, &problem);
    }
}

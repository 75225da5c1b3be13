#include "backends/sftp/keeper.h"

#include "backends/sftp/job.h"
#include "backends/sftp/link.h"
#include "base/clock.h"
#include "base/lock.h"

#include <math.h>

/* All in timeouts. */
#define KEEPALIVE_AFTER 0.5
#define ALIVE_WITHIN 0.75 /* an idle connection has had its keepalive answered by then */
#define PATIENCE 8        /* for an fsync, a copy, or the close of a written file */

static void send_keepalive(struct connection *connection)
{
    struct request *request = sftp_request_new(connection, SFTP_REALPATH, EXPECT_NAME);
    sftp_put_text(request->fields, ".");
    sftp_connection_send(connection, request);
}

static bool server_is_alive(const struct client *client, double now)
{
    for (unsigned i = 0; i < client->started_connections; i++) {
        const struct connection *connection = &client->connections[i];
        if (connection->state == CONNECTION_READY &&
            now - connection->heard_at < ALIVE_WITHIN * client->settings.timeout)
            return true;
    }
    return false;
}

static void time_out(const struct request *request)
{
    if (request->job)
        request->job->doom = -ETIMEDOUT;
}

static void end_silence(struct connection *connection, double now)
{
    struct client *client = connection->client;
    struct connection *first = &client->connections[0];
    for (GList *link = connection->sent.head; link; link = link->next)
        time_out(link->data);
    if (server_is_alive(client, now) || first->state != CONNECTION_READY)
        sftp_link_lose_to_silence(connection, now);
    else
        sftp_link_lose_to_silence(first, connection->owed_since);
}

/* Acts on what is due. Returns when to look again. */
static double watch_connection(struct connection *connection, double now)
{
    double timeout = connection->client->settings.timeout;
    if (connection->state == CONNECTION_CLOSED)
        return INFINITY;
    if (!sftp_connection_is_owed(connection)) {
        double due = connection->heard_at + KEEPALIVE_AFTER * timeout;
        if (now < due)
            return due;
        send_keepalive(connection);
    }

    const struct request *oldest = sftp_connection_oldest(connection);
    double allowance = oldest && oldest->is_patient ? PATIENCE * timeout : timeout;
    bool is_overtaken = oldest && oldest->overtaken_at > 0;
    double due = (is_overtaken ? oldest->overtaken_at : connection->owed_since) + allowance;
    if (now < due)
        return due;
    if (is_overtaken) {
        time_out(oldest);
        sftp_link_lose_to_silence(connection, connection->owed_since);
    } else {
        end_silence(connection, now);
    }
    return now;
}

static double watch(struct client *client)
{
    double now = clock_now();
    /* No deadline that arises during the sleep can be sooner than this. */
    double next = now + KEEPALIVE_AFTER * client->settings.timeout;
    for (unsigned i = 0; i < client->started_connections; i++)
        next = fmin(next, watch_connection(&client->connections[i], now));
    if (client->link == BACKEND_LINK_CONNECTING && client->lost_at > 0) {
        double due = client->lost_at + client->settings.timeout;
        if (now >= due)
            sftp_link_give_up(client);
        next = fmin(next, due);
    }
    return next;
}

void *sftp_keeper_run(void *argument)
{
    struct client *client = argument;
    WITH_LOCK(&client->lock);
    for (;;) {
        double next = watch(client);
        sftp_client_settle(client);
        if (client->finished.head && !client->is_delivering)
            sftp_client_deliver(client);
        else if (client->ending)
            return NULL;
        else
            lock_wait_for(&client->keeper_wake, &client->lock, next - clock_now());
    }
}

#include "backends/sftp/link.h"

#include "backends/sftp/file.h"
#include "backends/sftp/job.h"
#include "backends/sftp/keeper.h"
#include "backends/sftp/pump.h"
#include "base/clock.h"
#include "base/lock.h"
#include "base/log.h"
#include "base/workers.h"

#include <math.h>
#include <sys/eventfd.h>

/* Pauses between logins, in seconds. Each kind doubles from its first to its longest. */
#define FIRST_PAUSE 0.05
#define LONGEST_PAUSE_WHILE_WAITING 1.0
#define LONGEST_PAUSE 4.0
#define FIRST_PAUSE_AFTER_REFUSAL 60.0 /* four tries in ten minutes, below the usual lockouts */
#define FIRST_PAUSE_OF_EXTRA 30.0
#define LONGEST_RARE_PAUSE 3600.0

/* After this many fruitless logins, waiting operations no longer hurry the next. */
#define MAX_HURRIED_LOGINS 20
/* A job that is next in line at the end of this many connections is taken to be the cause. */
#define MAX_LOSSES 5
/* A server may allow one session and end the older. Signs: this many losses, each this soon. */
#define MAX_EARLY_LOSSES 3
#define EARLY_LOSS_SECONDS 2.0

static double pause_after(unsigned failures, double first, double longest)
{
    return failures == 0 ? 0 : fmin(first * exp2(failures - 1), longest);
}

static bool is_refusal(int error)
{
    return error == -EACCES || error == -EKEYREJECTED || error == -ENOENT || error == -ENOTDIR;
}

static bool is_stopped(const struct client *client)
{
    return client->failure == -ESHUTDOWN;
}

static void announce(struct client *client)
{
    pthread_cond_broadcast(&client->link_changed);
    pthread_cond_signal(&client->keeper_wake);
}

static void fail_operations(struct client *client, enum backend_link link, int error)
{
    client->link = link;
    client->failure = error;
    sftp_files_stir_all(client);
    sftp_client_settle(client);
    announce(client);
}

void sftp_link_give_up(struct client *client)
{
    log_warning("%s has been out of reach for %g s (%s); only cached files work until it is back",
                client->settings.name, client->settings.timeout,
                client->login_error ? client->login_problem.text : "no answer");
    fail_operations(client, BACKEND_LINK_DOWN, -ETIMEDOUT);
    client->failure = -EHOSTDOWN;
}

static void refuse(struct client *client, int error, const struct problem *problem)
{
    double pause = pause_after(++client->refusals, FIRST_PAUSE_AFTER_REFUSAL, LONGEST_RARE_PAUSE);
    client->connections[0].retry_at = clock_now() + pause;
    client->is_needed = false;
    if (!client->is_starting)
        log_error("%s (the next try is in %g s or later; mount again to try now)", problem->text,
                  pause);
    bool is_folder = error == -ENOENT || error == -ENOTDIR;
    fail_operations(client, BACKEND_LINK_REFUSED, is_folder ? -EIO : -EKEYREJECTED);
}

static void note_early_loss(struct client *client)
{
    struct connection *second = &client->connections[1];
    bool is_early = clock_now() - second->dialed_at < EARLY_LOSS_SECONDS;
    client->early_losses = is_early ? client->early_losses + 1 : 0;
    for (unsigned i = 1; i < client->started_connections; i++) {
        struct connection *extra = &client->connections[i];
        sftp_connection_drop(extra);
        if (isinf(extra->retry_at))
            continue;
        extra->failures = 0;
        extra->retry_at = 0;
        if (client->early_losses >= MAX_EARLY_LOSSES)
            extra->retry_at = clock_now() + FIRST_PAUSE_OF_EXTRA;
    }
}

static void lose_first(struct client *client, bool was_ready, double since, int error,
                       const struct problem *problem)
{
    struct connection *first = &client->connections[0];
    if (was_ready) {
        log_warning("%s; reconnecting", problem->text);
        client->link = BACKEND_LINK_CONNECTING;
        client->lost_at = since;
        client->login_error = 0;
        note_early_loss(client);
    } else {
        log_debug("%s", problem->text);
        client->login_error = error;
        client->login_problem = *problem;
    }

    bool is_hurried =
        client->link == BACKEND_LINK_CONNECTING && first->failures < MAX_HURRIED_LOGINS;
    double longest = is_hurried ? fmin(LONGEST_PAUSE_WHILE_WAITING, client->settings.timeout / 8)
                                : LONGEST_PAUSE;
    first->retry_at = clock_now() + pause_after(first->failures, FIRST_PAUSE, longest);

    if (!was_ready && (is_refusal(error) || (client->is_starting && !backend_is_outage(error))))
        refuse(client, error, problem);
    else if (client->is_starting || client->link == BACKEND_LINK_REFUSED)
        fail_operations(client, BACKEND_LINK_DOWN, -EHOSTDOWN);
    client->is_starting = false;
}

static void lose_extra(struct connection *extra, bool was_ready, int error,
                       const struct problem *problem)
{
    log_debug("going on with fewer connections: %s", problem->text);
    double first_pause = was_ready ? FIRST_PAUSE : FIRST_PAUSE_OF_EXTRA;
    if (!was_ready && is_refusal(error))
        extra->retry_at = INFINITY;
    else if (was_ready || extra->client->link == BACKEND_LINK_UP)
        extra->retry_at =
            clock_now() + pause_after(extra->failures, first_pause, LONGEST_RARE_PAUSE);
    else
        extra->retry_at = clock_now() + LONGEST_PAUSE_WHILE_WAITING;
}

static void blame_oldest(struct connection *connection)
{
    struct request *oldest = sftp_connection_oldest(connection);
    if (!oldest || !oldest->job || oldest->job->doom || ++oldest->job->losses < MAX_LOSSES)
        return;
    struct job *job = oldest->job;
    log_warning("giving up on '%s': the connection to %s ends whenever it is asked for",
                job->file ? job->file->path : job->path, connection->client->settings.name);
    job->doom = -EIO;
}

static void lose(struct connection *connection, double since, int error,
                 const struct problem *problem)
{
    struct client *client = connection->client;
    if (is_stopped(client))
        return;
    bool was_ready = connection->state == CONNECTION_READY;
    bool was_useful = was_ready && (connection->has_served ||
                                    clock_now() - connection->dialed_at > client->settings.timeout);
    connection->failures = was_useful ? 0 : connection->failures + 1;
    blame_oldest(connection);
    sftp_connection_drop(connection);
    if (connection->index == 0)
        lose_first(client, was_ready, since, error, problem);
    else
        lose_extra(connection, was_ready, error, problem);
    announce(client);
}

void sftp_link_lose(struct connection *connection, int error, const struct problem *problem)
{
    struct request *oldest = sftp_connection_oldest(connection);
    bool was_silent = oldest && !oldest->is_patient;
    lose(connection, was_silent ? connection->owed_since : clock_now(), error, problem);
}

void sftp_link_lose_to_silence(struct connection *connection, double since)
{
    const struct sftp_settings *settings = &connection->client->settings;
    struct problem problem;
    problem_set(&problem, -ETIMEDOUT,
                "%s did not answer within %g s; check the link, or raise timeout=", settings->name,
                settings->timeout);
    lose(connection, since, -ETIMEDOUT, &problem);
}

void sftp_link_ready(struct connection *connection)
{
    struct client *client = connection->client;
    connection->state = CONNECTION_READY;
    if (connection->index > 0)
        return;
    if (!client->is_starting && (client->has_been_up || client->failure)) {
        log_notice("connected to %s again", client->settings.name);
        client->reconnects++;
    }
    client->link = BACKEND_LINK_UP;
    client->failure = client->login_error = 0;
    client->refusals = 0;
    client->is_starting = false;
    client->has_been_up = true;
    sftp_files_stir_all(client);
    announce(client);
}

/* Gives NULL after a failure, which it reports as a loss. */
static struct stream *dial(struct connection *connection, bool interactive)
{
    static const uint8_t init[] = {0, 0, 0, 5, SFTP_INIT, 0, 0, 0, SFTP_VERSION};
    struct client *client = connection->client;
    struct dial_request request = {
        .interactive = interactive,
        .bulk = connection->index > 0,
        .timeout = client->settings.timeout,
        .cancel_fd = client->cancel_fd,
    };
    struct stream *stream = NULL;
    struct problem problem;
    int error = 0;
    connection->dialed_at = clock_now();
    WITHOUT_LOCK(&client->lock)
        error = client->dialer->ops->dial(client->dialer, &request, init, sizeof init, &stream,
                                          &problem);
    if (error)
        sftp_link_lose(connection, error, &problem);
    return error ? NULL : stream;
}

/* Seconds until the connection should log in. */
static double time_to_dial(const struct connection *connection)
{
    const struct client *client = connection->client;
    bool is_wanted = connection->index == 0 ? client->is_needed
                                            : client->connections[0].state != CONNECTION_CLOSED;
    return is_wanted ? connection->retry_at - clock_now() : INFINITY;
}

static void *run_connection(void *argument);

static void start_connection(struct client *client)
{
    struct connection *connection = &client->connections[client->started_connections++];
    connection->thread = thread_start("sftp", run_connection, connection);
}

static void serve(struct connection *connection, struct stream *stream)
{
    struct client *client = connection->client;
    bool wants_second = false;
    if (!stream)
        return;
    if (client->started_connections == 1 && client->settings.max_connections > 1) {
        WITHOUT_LOCK(&client->lock)
            wants_second = client->dialer->ops->is_unattended(client->dialer);
    }
    if (!is_stopped(client)) {
        if (wants_second)
            start_connection(client);
        connection->state = CONNECTION_GREETING;
        connection->has_served = false;
        connection->owed_since = connection->heard_at = clock_now();
        announce(client);
        sftp_pump(connection, stream);
    }
    sftp_client_deliver(client);
    WITHOUT_LOCK(&client->lock)
        stream->ops->free(stream);
}

static void *run_connection(void *argument)
{
    struct connection *connection = argument;
    struct client *client = connection->client;
    WITH_LOCK(&client->lock);
    serve(connection, g_steal_pointer(&connection->first_stream));
    while (!is_stopped(client)) {
        double pause = time_to_dial(connection);
        if (pause > 0)
            lock_wait_for(&client->link_changed, &client->lock, fmin(pause, LONGEST_RARE_PAUSE));
        else
            serve(connection, dial(connection, false));
    }
    return NULL;
}

void sftp_link_widen(struct client *client)
{
    unsigned count = client->started_connections;
    if (count > 1 && count < client->settings.max_connections &&
        client->connections[count - 1].state == CONNECTION_READY)
        start_connection(client);
}

void sftp_link_need(struct client *client)
{
    if (client->is_needed)
        return;
    client->is_needed = true;
    client->lost_at = clock_now();
    announce(client);
}

int sftp_link_start(struct client *client, struct problem *problem)
{
    struct connection *first = &client->connections[0];
    WITH_LOCK(&client->lock);
    client->keeper = thread_start("sftp-keeper", sftp_keeper_run, client);
    client->has_keeper = true;
    client->is_needed = client->is_starting = !client->settings.delay_connect;
    if (client->is_starting)
        first->first_stream = dial(first, true);
    start_connection(client);
    while (client->is_starting && !is_stopped(client))
        pthread_cond_wait(&client->link_changed, &client->lock);
    if (is_stopped(client))
        return problem_set(problem, -ECANCELED, "the login was interrupted");
    if (client->failure)
        return problem_set(problem, client->login_error, "%s", client->login_problem.text);
    return 0;
}

void sftp_link_stop(struct client *client)
{
    eventfd_write(client->cancel_fd, 1);
    for (unsigned i = 0; i < client->started_connections; i++)
        sftp_connection_drop(&client->connections[i]);
    fail_operations(client, BACKEND_LINK_DOWN, -ESHUTDOWN);
}

void sftp_link_join(struct client *client)
{
    for (unsigned i = 0; i < client->started_connections; i++)
        pthread_join(client->connections[i].thread, NULL);
    {
        WITH_LOCK(&client->lock);
        client->ending = true;
        pthread_cond_signal(&client->keeper_wake);
    }
    if (client->has_keeper)
        pthread_join(client->keeper, NULL);
}

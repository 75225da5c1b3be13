#include "backends/sftp/client.h"

#include "backends/sftp/job.h"
#include "backends/sftp/room.h"
#include "backends/sftp/turns.h"
#include "base/lock.h"

struct connection *sftp_client_pick(struct client *client, enum backend_lane lane)
{
    if (client->link != BACKEND_LINK_UP || client->failure)
        return NULL;
    for (unsigned i = 1; lane == BACKEND_BULK && i < client->started_connections; i++) {
        if (client->connections[i].state == CONNECTION_READY)
            return &client->connections[i];
    }
    return &client->connections[0];
}

static bool start_waiting_job(struct client *client)
{
    if (!client->waiting.head || (client->link != BACKEND_LINK_UP && !client->failure))
        return false;
    struct job *job = g_queue_pop_head_link(&client->waiting)->data;
    if (client->failure || job->doom)
        sftp_job_finish(job, client->failure ? client->failure : job->doom);
    else if (job->bound && job->bound->state != CONNECTION_READY)
        sftp_job_finish(job, -EAGAIN);
    else
        sftp_job_start(job, job->bound ? job->bound : sftp_client_pick(client, job->lane));
    return true;
}

static bool share_room(struct client *client)
{
    for (unsigned i = 0; i < client->started_connections; i++) {
        if (sftp_room_share(&client->connections[i]))
            return true;
    }
    return false;
}

void sftp_client_settle(struct client *client)
{
    while (start_waiting_job(client) || sftp_turns_advance(client) || share_room(client))
        continue;
}

void sftp_client_deliver(struct client *client)
{
    sftp_client_settle(client);
    /* One thread at a time, so that callbacks come in the order in which their jobs ended. */
    if (client->is_delivering)
        return;
    client->is_delivering = true;
    while (client->finished.head) {
        GQueue due = client->finished;
        g_queue_init(&client->finished);
        WITHOUT_LOCK(&client->lock) {
            while (due.head)
                sftp_job_deliver(g_queue_pop_head_link(&due)->data);
        }
    }
    client->is_delivering = false;
}

#include "backends/sftp/turns.h"

#include "backends/sftp/operations.h"
#include "backends/sftp/room.h"

#include <math.h>

/* Each job that starts is checked against all that run, so their number is bounded. */
#define MAX_RUNNING 1024
/* A file that moves this much is worth a handle on every bulk connection. */
#define SPREAD_AFTER_BYTES (1U << 20)

static unsigned count_handles(const struct file *file, enum handle_state state)
{
    unsigned count = 0;
    for (unsigned i = 0; i < SFTP_MAX_CONNECTIONS; i++)
        count += file->handles[i].state == state;
    return count;
}

static bool changes(const struct file_job *job)
{
    return job->turn != TURN_READ && job->turn != TURN_LOOK;
}

/* Whether `later`, on `connection`, must wait for `earlier` to leave the queue. */
static bool must_follow(const struct file_job *later, const struct connection *connection,
                        const struct file_job *earlier)
{
    if (earlier->turn == TURN_OPEN || earlier->turn == TURN_ALONE || later->turn == TURN_ALONE)
        return true;
    if (!changes(earlier) && !changes(later))
        return false;
    /* The rest of a short read is asked for in a later round. */
    if (earlier->turn == TURN_READ)
        return true;
    if (earlier->job.connection == connection && sftp_keeps_order(later->job.client))
        return false;
    const struct change *a = &earlier->change;
    const struct change *b = &later->change;
    return earlier->turn != TURN_WRITE || later->turn != TURN_WRITE ||
           (a->offset < b->offset + b->length && b->offset < a->offset + a->length);
}

static bool has_turn(const struct file_job *job, const struct connection *connection)
{
    for (GList *link = job->queue_link.prev; link; link = link->prev) {
        if (must_follow(job, connection, link->data))
            return false;
    }
    return true;
}

/* Starts to get a handle on `connection`, unless the file's name is in doubt just now. */
static void reopen(struct file *file, struct connection *connection)
{
    enum handle_state state = file->handles[connection->index].state;
    bool is_spare = count_handles(file, HANDLE_OPEN) > 0;
    if ((state == HANDLE_NONE || (state == HANDLE_BARRED && !is_spare)) &&
        !sftp_files_may_move(file->client, file->path))
        sftp_reopen(file, connection, is_spare);
}

static bool should_spread(const struct file *file, const struct file_job *job)
{
    return (job->turn == TURN_READ || job->turn == TURN_WRITE) && file->lane == BACKEND_BULK &&
           file->moved >= SPREAD_AFTER_BYTES && sftp_keeps_order(file->client) &&
           (file->client->traits.is_openssh || !sftp_file_writes(file)) &&
           !(file->flags & O_APPEND) && !file->is_gone && file->likeness.knows_size;
}

/* Where the job should run, or NULL if the file has no handle. */
static struct connection *route(struct file *file, const struct file_job *job)
{
    struct client *client = file->client;
    bool spreads = should_spread(file, job) && count_handles(file, HANDLE_OPEN) > 0;
    struct connection *best = NULL;
    for (unsigned i = 0; i < client->started_connections; i++) {
        struct connection *connection = &client->connections[i];
        if (spreads && i > 0 && connection->state == CONNECTION_READY &&
            sftp_room_is_ample(connection))
            reopen(file, connection);
        if (file->handles[i].state == HANDLE_OPEN &&
            (!best || best->index == 0 || (spreads && connection->load < best->load)))
            best = connection;
    }
    return best;
}

/* 0 once `file` has a handle on `connection`, -EAGAIN until then, or why it will have none. */
static int lend_handle(struct file *file, struct connection *connection)
{
    enum handle_state state = file->handles[connection->index].state;
    if (file->error)
        return file->error;
    if (state == HANDLE_BARRED)
        return -ENOTSUP;
    if (file->is_open && count_handles(file, HANDLE_OPENING) == 0)
        reopen(file, connection);
    return state == HANDLE_OPEN ? 0 : -EAGAIN;
}

static bool start_close(struct file *file, struct file_job *job)
{
    struct client *client = file->client;
    if (file->borrowers > 0 || count_handles(file, HANDLE_OPENING) > 0)
        return false;
    struct connection *connection = file->error ? NULL : route(file, job);
    if (connection ? !has_turn(job, connection) : job->queue_link.prev != NULL)
        return false;
    if (!connection) {
        bool is_in_doubt = file->is_written && !client->traits.is_openssh && !file->is_gone;
        if (file->error || !is_in_doubt || client->failure) {
            int error = is_in_doubt ? client->failure : 0;
            sftp_job_finish(&job->job, file->error ? file->error : error);
            return true;
        }
        connection = sftp_client_pick(client, file->lane);
    }
    if (connection)
        sftp_job_start(&job->job, connection);
    return connection != NULL;
}

/* Starts or fails a waiting job. Returns false if it must wait on. */
static bool start(struct file *file, struct file_job *job)
{
    struct client *client = file->client;
    if (job->turn == TURN_CLOSE)
        return start_close(file, job);
    int error = file->error ? file->error : job->job.doom;
    if (error || client->failure) {
        sftp_job_finish(&job->job, error ? error : client->failure);
        return true;
    }
    struct connection *connection =
        job->turn == TURN_OPEN ? sftp_client_pick(client, file->lane) : route(file, job);
    if (!connection || !has_turn(job, connection))
        return false;
    error = job->borrowed ? lend_handle(job->borrowed, connection) : 0;
    if (error == -EAGAIN)
        return false;
    file->moved += job->change.length;
    if (error)
        sftp_job_finish(&job->job, job->job.was_sent ? -ESTALE : error);
    else
        sftp_job_start(&job->job, connection);
    return true;
}

static void learn_from(struct file *file, struct file_job *job)
{
    struct backend_reply *reply = &job->job.reply;
    if (job->change.kind != CHANGE_NONE && job->job.was_sent) {
        file->is_written = true;
        struct likeness own = file->likeness;
        if (!file->is_gone)
            sftp_files_changed(file->client, file->path, &job->change);
        (reply->error ? sftp_likeness_allow : sftp_likeness_apply)(&own, &job->change);
        file->likeness = own;
    }
    /* rclone shows an emptied file's old size until the first write, which must still go to 0. */
    bool shows_old_file = (file->flags & O_TRUNC) && !file->is_written &&
                          file->client->traits.keeps == KEEPS_NOTHING && job->turn != TURN_OPEN;
    if (!reply->error && sftp_answer_ok(&job->job.look) && !shows_old_file)
        sftp_likeness_saw(&file->likeness, &job->job.look.attr);

    /* Time in which two connections worked for the file counts once. */
    if (reply->answered_at > 0 && count_handles(file, HANDLE_OPEN) > 1) {
        reply->turn_at = fmax(reply->turn_at, file->answered_at);
        reply->answered_at = fmax(reply->answered_at, file->answered_at);
    }
    file->answered_at = fmax(file->answered_at, reply->answered_at);
}

static void give_back(struct file_job *job)
{
    if (!job->borrowed)
        return;
    job->borrowed->borrowers--;
    sftp_file_stir(g_steal_pointer(&job->borrowed));
}

/* Reports the finished jobs at the head of the queue. Returns false if that ended the file. */
static bool retire(struct file *file)
{
    while (file->jobs.head) {
        struct file_job *job = file->jobs.head->data;
        if (job->job.state != JOB_FINISHED)
            break;
        if (file->cursor == &job->queue_link)
            file->cursor = file->cursor->next;
        else
            file->started--;
        g_queue_pop_head_link(&file->jobs);
        learn_from(file, job);
        if (job->turn == TURN_OPEN) {
            file->error = job->job.reply.error;
            if (file->borrowers > 0)
                sftp_files_stir_all(file->client);
        }
        give_back(job);
        bool is_last = job->turn == TURN_CLOSE;
        sftp_job_retire(&job->job);
        if (is_last) {
            sftp_file_free(file);
            return false;
        }
    }
    return true;
}

/* Gives up the handles once no job runs. Returns false until then. */
static bool yield(struct file *file)
{
    for (GList *link = file->jobs.head; link; link = link->next) {
        const struct job *job = link->data;
        if (job->state == JOB_RUNNING)
            return false;
    }
    if (file->borrowers == 0 && !file->is_gone) {
        sftp_file_release(file);
        file->is_parked = true;
    }
    file->yields = false;
    return true;
}

static bool needs_handle(const struct file *file)
{
    bool has_work = file->cursor && ((struct file_job *)file->cursor->data)->turn != TURN_CLOSE;
    /* An idle file is reopened too, while its name is still likely to be its own. */
    return file->is_open && !file->error && (has_work || (!file->is_parked && !file->is_closing)) &&
           count_handles(file, HANDLE_OPEN) + count_handles(file, HANDLE_OPENING) == 0;
}

bool sftp_turns_advance(struct client *client)
{
    if (!client->stirred.head)
        return false;
    struct file *file = g_queue_pop_head_link(&client->stirred)->data;
    file->is_stirred = false;
    if (!retire(file) || (file->yields && !yield(file)))
        return true;
    while (file->cursor && file->started < MAX_RUNNING) {
        GList *link = file->cursor;
        struct file_job *job = link->data;
        if (job->job.state == JOB_WAITING && !start(file, job))
            break;
        if (file->cursor == link) {
            file->cursor = link->next;
            file->started++;
        }
    }
    struct connection *connection = sftp_client_pick(client, file->lane);
    if (connection && needs_handle(file))
        reopen(file, connection);
    return true;
}

bool sftp_turns_cancel_copies(struct client *client)
{
    bool found = false;
    for (GList *link = client->files.head; link; link = link->next) {
        struct file *file = link->data;
        for (GList *place = file->jobs.head; place; place = place->next) {
            struct file_job *job = place->data;
            if (!job->borrowed || job->job.state != JOB_WAITING)
                continue;
            job->job.doom = job->job.was_sent ? -EMFILE : -ENOTSUP;
            give_back(job);
            sftp_file_stir(file);
            found = true;
        }
    }
    return found;
}

void sftp_turns_forget(struct connection *connection)
{
    for (GList *link = connection->client->files.head; link; link = link->next) {
        struct file *file = link->data;
        struct handle *handle = &file->handles[connection->index];
        g_clear_pointer(&handle->bytes, g_bytes_unref);
        if (handle->state != HANDLE_OPENING)
            handle->state = HANDLE_NONE;
        file->yields = false;

        /* Whatever is behind a job that runs again must run again too, to have the last word. */
        bool is_behind = false;
        for (GList *place = file->jobs.head; place; place = place->next) {
            struct job *job = place->data;
            is_behind |= job->state == JOB_WAITING;
            if (is_behind && job->state == JOB_FINISHED && job->connection == connection &&
                !job->reply.error)
                job->state = JOB_WAITING;
        }
        sftp_file_rewind(file);
    }
}

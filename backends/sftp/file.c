#include "backends/sftp/file.h"

#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"
#include "backends/sftp/room.h"

#include <math.h>
#include <string.h>

/* Each job that starts is checked against all that run, so their number is bounded. */
#define MAX_RUNNING 1024
/* A file that moves this much is worth a handle on every bulk connection. */
#define SPREAD_AFTER_BYTES (1U << 20)

struct file *sftp_file_new(struct client *client, const char *path, int flags,
                           enum backend_lane lane)
{
    struct file *file = g_new0(struct file, 1);
    file->link.data = file->stirred_link.data = file;
    file->client = client;
    file->path = g_strdup(path);
    file->flags = flags;
    file->lane = lane;
    g_queue_push_tail_link(&client->files, &file->link);
    return file;
}

static void free_file(struct file *file)
{
    sftp_file_release(file);
    g_queue_unlink(&file->client->files, &file->link);
    if (file->is_stirred)
        g_queue_unlink(&file->client->stirred, &file->stirred_link);
    g_free(file->path);
    g_free(file);
}

void *sftp_file_job_new(struct file *file, size_t size, job_step *begin, enum turn turn)
{
    struct file_job *job = sftp_job_new(file->client, size, begin, NULL);
    job->job.file = file;
    job->job.lane = file->lane;
    job->queue_link.data = job;
    job->turn = turn;
    return job;
}

void sftp_file_submit(struct file_job *job)
{
    struct file *file = job->job.file;
    g_queue_push_tail_link(&file->jobs, &job->queue_link);
    if (!file->cursor)
        file->cursor = &job->queue_link;
    file->is_closing |= job->turn == TURN_CLOSE;
    if (job->borrowed)
        job->borrowed->borrowers++;
    g_queue_unlink(&file->client->files, &file->link);
    g_queue_push_tail_link(&file->client->files, &file->link);
    sftp_file_stir(file);
}

void sftp_file_submit_after(struct file_job *job, struct file_job *running)
{
    struct file *file = job->job.file;
    g_queue_insert_after_link(&file->jobs, &running->queue_link, &job->queue_link);
    sftp_file_rewind(file);
}

void sftp_file_stir(struct file *file)
{
    if (!file->is_stirred)
        g_queue_push_tail_link(&file->client->stirred, &file->stirred_link);
    file->is_stirred = true;
}

void sftp_file_rewind(struct file *file)
{
    file->cursor = file->jobs.head;
    file->started = 0;
    sftp_file_stir(file);
}

void sftp_files_stir_all(struct client *client)
{
    for (GList *link = client->files.head; link; link = link->next)
        sftp_file_stir(link->data);
}

GBytes *sftp_file_handle(const struct file *file, const struct job *job)
{
    return file->handles[job->connection->index].bytes;
}

void sftp_file_take_handle(struct file *file, const struct connection *connection,
                           struct answer *opened)
{
    file->handles[connection->index] =
        (struct handle){HANDLE_OPEN, g_steal_pointer(&opened->handle)};
    file->is_parked = false;
}

void sftp_file_release(struct file *file)
{
    for (unsigned i = 0; i < SFTP_MAX_CONNECTIONS; i++) {
        struct handle *handle = &file->handles[i];
        if (handle->state != HANDLE_OPEN)
            continue;
        sftp_connection_release(&file->client->connections[i], handle->bytes, file->lane);
        g_bytes_unref(handle->bytes);
        *handle = (struct handle){HANDLE_NONE, NULL};
    }
}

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
    if (file->handles[connection->index].state == HANDLE_NONE &&
        !sftp_files_may_move(file->client, file->path))
        sftp_reopen(file, connection, count_handles(file, HANDLE_OPEN) > 0);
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
    if (!reply->error && sftp_answer_ok(&job->job.look))
        sftp_likeness_saw(&file->likeness, &job->job.look.attr);

    /* Time in which two connections worked for the file counts once. */
    if (reply->answered_at > 0 && count_handles(file, HANDLE_OPEN) > 1) {
        reply->turn_at = fmax(reply->turn_at, file->answered_at);
        reply->answered_at = fmax(reply->answered_at, file->answered_at);
    }
    file->answered_at = fmax(file->answered_at, reply->answered_at);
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
        if (job->borrowed) {
            job->borrowed->borrowers--;
            sftp_file_stir(job->borrowed);
        }
        bool is_last = job->turn == TURN_CLOSE;
        sftp_job_retire(&job->job);
        if (is_last) {
            free_file(file);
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

bool sftp_files_advance(struct client *client)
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

void sftp_files_forget(struct connection *connection)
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

static bool is_writer_of(const struct file *file, const char *path)
{
    return sftp_file_writes(file) && !file->is_gone && strcmp(file->path, path) == 0;
}

struct likeness sftp_file_expect(const struct file *file)
{
    struct likeness likeness = file->likeness;
    if (file->flags & O_APPEND)
        sftp_likeness_allow(&likeness, &(struct change){.kind = CHANGE_APPEND});
    for (GList *link = file->client->files.head; link; link = link->next) {
        const struct file *writer = link->data;
        if (!is_writer_of(writer, file->path))
            continue;
        for (GList *place = writer->jobs.head; place; place = place->next) {
            const struct file_job *job = place->data;
            if (job->job.was_sent)
                sftp_likeness_allow(&likeness, &job->change);
        }
    }
    return likeness;
}

void sftp_files_changed(struct client *client, const char *path, const struct change *change)
{
    for (GList *link = client->files.head; link; link = link->next) {
        struct file *file = link->data;
        if (is_writer_of(file, path))
            sftp_likeness_allow(&file->likeness, change);
    }
}

void sftp_files_moved(struct client *client, const char *from, const char *to)
{
    for (GList *link = client->files.head; link; link = link->next) {
        struct file *file = link->data;
        if (!file->is_open || file->is_gone)
            continue;
        const char *rest = sftp_path_within(file->path, from);
        if (rest && to) {
            char *path = g_strconcat(to, rest, NULL);
            g_free(file->path);
            file->path = path;
            file->moves++;
        } else if (rest || (to && strcmp(file->path, to) == 0)) {
            file->is_gone = true;
            file->moves++;
        }
    }
}

bool sftp_files_may_move(const struct client *client, const char *path)
{
    for (GList *link = client->moves.head; link; link = link->next) {
        const struct job *job = link->data;
        if (job->awaits_close)
            continue;
        if (sftp_path_within(path, job->path) ||
            (job->source && sftp_path_within(path, job->source)))
            return true;
    }
    return false;
}

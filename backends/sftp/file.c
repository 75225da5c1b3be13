#include "backends/sftp/file.h"

#include "backends/sftp/requests.h"

#include <string.h>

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

void sftp_file_free(struct file *file)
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

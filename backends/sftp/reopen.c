/*
 * Getting another handle for an open file, by its name.
 *
 * The name is looked up first, so that a FIFO in the file's place is never opened. A writer must
 * find the file that it left (likeness.h). A reader takes what is there, since each read reports
 * the attributes of what it read; but a spare handle must be of the same file as the others.
 *
 * An append whose reply was lost may or may not have arrived, and other writers may have appended
 * around it. What the file has gained is read, and searched for each such append in turn.
 */
#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"
#include "backends/sftp/room.h"
#include "base/log.h"

#include <string.h>
#include <sys/stat.h>

/* How much other writers may have appended for ours still to be sought. */
#define MAX_FOREIGN_BYTES (16U << 20)
#define MAX_REOPEN_LOSSES 8

struct reopening {
    struct job job;
    struct file *file;
    bool is_spare;
    unsigned moves; /* the file's, at the start */
    struct likeness likeness;
    uint8_t *peeked;
    size_t peeked_length;
};

static void clear(struct job *job)
{
    g_free(((struct reopening *)job)->peeked);
}

static bool name_is_in_doubt(const struct reopening *reopening)
{
    const struct file *file = reopening->file;
    return file->moves != reopening->moves || sftp_files_may_move(file->client, file->path);
}

static void ended(struct job *job)
{
    struct reopening *reopening = (struct reopening *)job;
    struct file *file = reopening->file;
    struct handle *handle = &file->handles[job->bound->index];
    int error = job->reply.error;
    sftp_file_stir(file);
    if (file->borrowers > 0)
        sftp_files_stir_all(job->client);
    file->reopen_losses = error ? file->reopen_losses + job->losses : 0;
    if (!error)
        return;

    handle->state = HANDLE_NONE;
    bool is_passing = error == -EAGAIN || job->client->failure || name_is_in_doubt(reopening);
    if (is_passing && file->reopen_losses < MAX_REOPEN_LOSSES)
        return;
    if (reopening->is_spare) {
        handle->state = HANDLE_BARRED;
        return;
    }
    /* Every other cause amounts to the same for the caller, and ENOENT is not about this file. */
    file->error = -ESTALE;
    if (sftp_file_writes(file))
        log_warning("'%s' cannot be written on after the reconnection: %s; write it again",
                    file->path,
                    error == -ESTALE || error == -ENOENT ? "it was changed or removed meanwhile"
                                                         : strerror(-error));
}

static bool is_recognised(const struct reopening *reopening, const struct answer *look)
{
    const struct file *file = reopening->file;
    if (!sftp_answer_ok(look))
        return false;
    if (!sftp_file_writes(file) && !reopening->is_spare)
        return S_ISREG(look->attr.mode);
    /* Beside a spare, writes go on, so the file may be as it was at any time since the start. */
    struct likeness likeness = sftp_file_expect(file);
    likeness.smallest = MIN(likeness.smallest, reopening->likeness.smallest);
    return sftp_likeness_fits(&likeness, &look->attr);
}

static void ask_open(struct job *job);

static void refusal_explained(struct job *job)
{
    struct reopening *reopening = (struct reopening *)job;
    struct file *file = reopening->file;
    uint32_t mode = job->prior.attr.mode & ALLPERMS;
    if (!reopening->is_spare && sftp_room_was_short(job, &job->change)) {
        ask_open(job);
    } else if (job->outcome == -EACCES && !reopening->is_spare && sftp_file_writes(file) &&
               !file->owes_mode && !(mode & S_IWUSR)) {
        /* A file may be created read-only and then written, as git does. */
        file->owes_mode = true;
        file->owed_mode = mode;
        ask_open(job);
    } else {
        sftp_job_finish(job, job->outcome);
    }
}

static void opened(struct job *job)
{
    struct reopening *reopening = (struct reopening *)job;
    if (!sftp_answer_ok(&job->change)) {
        sftp_job_explain(job, DEED_OPEN, &job->change, refusal_explained);
    } else if (name_is_in_doubt(reopening) || !is_recognised(reopening, &job->look)) {
        sftp_connection_release(job->connection, job->change.handle, job->lane);
        sftp_job_finish(job, -ESTALE);
    } else {
        reopening->file->owes_mode = false;
        sftp_file_take_handle(reopening->file, job->connection, &job->change);
        sftp_job_finish(job, 0);
    }
}

static void ask_mode(struct job *job, uint32_t mode)
{
    struct backend_attr attr = {.known = BACKEND_MODE, .mode = mode};
    sftp_job_fence(job);
    sftp_ask_with_attr(job, NULL, SFTP_SETSTAT, job->path, &attr);
    sftp_job_fence(job);
}

static void ask_open(struct job *job)
{
    struct reopening *reopening = (struct reopening *)job;
    const struct file *file = reopening->file;
    if (name_is_in_doubt(reopening)) {
        sftp_job_finish(job, -EAGAIN);
        return;
    }
    if (reopening->is_spare && !sftp_room_is_ample(job->connection)) {
        sftp_job_finish(job, -EMFILE);
        return;
    }
    if (!sftp_room_for(job, ask_open))
        return;
    if (file->owes_mode)
        ask_mode(job, file->owed_mode | S_IRUSR | S_IWUSR);
    sftp_ask_open(job, &job->change, job->path, sftp_access_flags(file), NULL);
    if (file->owes_mode)
        ask_mode(job, file->owed_mode);
    sftp_job_fence(job);
    sftp_ask_path(job, &job->look, SFTP_STAT, job->path);
    sftp_job_then(job, opened);
}

static void check_server(struct job *job)
{
    if (!sftp_file_writes(((struct reopening *)job)->file) ||
        sftp_trial_allows(job, job->path, &job->prior, check_server))
        ask_open(job);
}

static void peek_ended(struct job *read)
{
    ((struct reopening *)read->parent)->peeked_length = read->reply.length;
}

/* Reads part of what has the file's name, through a file of its own. */
static void peek(struct reopening *reopening, uint64_t offset, size_t length, job_step *next)
{
    struct job *job = &reopening->job;
    g_free(reopening->peeked);
    reopening->peeked = g_malloc(length);
    struct file *reader = sftp_file_new(job->client, job->path, O_RDONLY, job->lane);
    sftp_open(reader, 0);
    struct job *read = sftp_read(reader, offset, reopening->peeked, length);
    read->ended = peek_ended;
    sftp_close(reader);
    sftp_job_await(job, read, next);
}

static bool is_lost_append(const struct file_job *job)
{
    return job->change.kind == CHANGE_APPEND && job->job.was_sent && job->job.state == JOB_WAITING;
}

/* Sets how much of each lost append is in `gain`. They arrive in order, so the first gap ends it.
 */
static void find_appends(struct file *file, const uint8_t *gain, size_t length)
{
    for (GList *link = file->jobs.head; link; link = link->next) {
        struct file_job *job = link->data;
        if (!is_lost_append(job))
            continue;
        for (job->landed = 0; job->landed < job->change.length && length > 0;) {
            size_t piece = MIN(job->piece, job->change.length - job->landed);
            const uint8_t *found = memmem(gain, length, job->change.data + job->landed, piece);
            if (!found) {
                length = 0;
                break;
            }
            job->landed += piece;
            length -= (size_t)(found + piece - gain);
            gain = found + piece;
        }
    }
}

/* They can be neither repeated nor reported as done. */
static void fail_appends(struct file *file)
{
    log_warning("cannot tell whether the last appends to '%s' arrived; check its end", file->path);
    for (GList *link = file->jobs.head; link; link = link->next) {
        struct file_job *job = link->data;
        if (is_lost_append(job))
            job->job.doom = -EIO;
    }
}

static void gain_read(struct job *job)
{
    struct reopening *reopening = (struct reopening *)job;
    if (name_is_in_doubt(reopening)) {
        sftp_job_finish(job, -EAGAIN);
        return;
    }
    if (job->outcome)
        fail_appends(reopening->file);
    else
        find_appends(reopening->file, reopening->peeked, reopening->peeked_length);
    check_server(job);
}

static void check_appends(struct job *job)
{
    struct reopening *reopening = (struct reopening *)job;
    struct file *file = reopening->file;
    uint64_t lost = 0;
    for (GList *link = file->jobs.head; link; link = link->next) {
        const struct file_job *queued = link->data;
        lost += is_lost_append(queued) ? queued->change.length : 0;
    }
    const struct backend_attr *attr = &job->prior.attr;
    uint64_t start = file->likeness.smallest;
    if (lost == 0) {
        check_server(job);
    } else if (!file->likeness.knows_size || !(attr->known & BACKEND_SIZE) || attr->size < start ||
               attr->size - start > lost + MAX_FOREIGN_BYTES) {
        fail_appends(file);
        check_server(job);
    } else if (attr->size > start) {
        peek(reopening, start, attr->size - start, gain_read);
    } else {
        find_appends(file, NULL, 0);
        check_server(job);
    }
}

static void sample_read(struct job *job)
{
    struct reopening *reopening = (struct reopening *)job;
    const struct likeness *likeness = &reopening->likeness;
    /* A file that cannot be read is judged by its attributes alone. */
    if (job->outcome == 0 &&
        (reopening->peeked_length != likeness->sample_length ||
         memcmp(reopening->peeked, likeness->sample, likeness->sample_length) != 0))
        sftp_job_finish(job, -ESTALE);
    else
        check_appends(job);
}

static void looked(struct job *job)
{
    struct reopening *reopening = (struct reopening *)job;
    const struct likeness *likeness = &reopening->likeness;
    if (!is_recognised(reopening, &job->prior))
        sftp_job_finish(job, -ESTALE);
    else if (likeness->sample_length > 0)
        peek(reopening, likeness->sample_offset, likeness->sample_length, sample_read);
    else
        check_appends(job);
}

static void begin(struct job *job)
{
    struct reopening *reopening = (struct reopening *)job;
    if (reopening->file->is_gone) {
        sftp_job_finish(job, -ESTALE);
        return;
    }
    reopening->likeness = sftp_file_expect(reopening->file);
    sftp_ask_path(job, &job->prior, SFTP_STAT, job->path);
    sftp_job_then(job, looked);
}

void sftp_reopen(struct file *file, struct connection *connection, bool is_spare)
{
    struct reopening *reopening = sftp_job_new(file->client, sizeof *reopening, begin, file->path);
    reopening->job.bound = connection;
    reopening->job.lane = file->lane;
    reopening->job.ended = ended;
    reopening->job.clear = clear;
    reopening->file = file;
    reopening->is_spare = is_spare;
    reopening->moves = file->moves;
    file->handles[connection->index].state = HANDLE_OPENING;
    sftp_job_submit(&reopening->job);
}

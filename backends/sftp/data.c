/* Jobs on a file's bytes: read, write, fsync and copy. */
#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"

#include <string.h>

/* A copy goes in steps, between which the server shows life and serves other requests. */
#define COPY_STEP (32U << 20)

/* A read or a write, cut into requests of a size that the server takes. */
struct transfer {
    struct file_job base;
    uint8_t *buffer; /* of a read */
    struct answer *pieces;
    size_t piece_count;
    bool renewed_handle;
};

static void clear_transfer(struct job *job)
{
    g_free(((struct transfer *)job)->pieces);
}

static void make_pieces(struct transfer *transfer, uint64_t length)
{
    size_t piece = transfer->base.piece;
    transfer->piece_count = (length + piece - 1) / piece;
    g_free(transfer->pieces);
    transfer->pieces = g_new0(struct answer, transfer->piece_count);
}

/* Where in the buffer a piece's missing bytes start. */
static size_t place_of(const struct transfer *transfer, const struct answer *piece)
{
    return (size_t)((uint8_t *)piece->buffer - transfer->buffer);
}

/* ProFTPD ends a file where it ended when the handle was opened. */
static bool has_outgrown_handle(const struct transfer *transfer, const struct answer *gap)
{
    const struct job *job = &transfer->base.job;
    const struct traits *traits = &job->client->traits;
    return gap->status == SFTP_EOF && traits->is_serial && !traits->is_openssh &&
           !transfer->renewed_handle &&
           job->look.attr.size > transfer->base.change.offset + job->reply.length;
}

static void renew_handle(struct transfer *transfer)
{
    struct job *job = &transfer->base.job;
    transfer->renewed_handle = true;
    if (job->file->is_gone) {
        sftp_job_finish(job, -ESTALE);
    } else {
        job->file->yields = true;
        sftp_job_postpone(job);
    }
}

static void ask_missing(struct job *job);

static void read_answered(struct job *job)
{
    struct transfer *transfer = (struct transfer *)job;
    if (sftp_file_look_again(job, read_answered))
        return;
    for (size_t i = 0; i < transfer->piece_count; i++) {
        struct answer *piece = &transfer->pieces[i];
        piece->buffer = (uint8_t *)piece->buffer + piece->length;
        piece->capacity -= piece->length;
        piece->length = 0;
    }
    const struct answer *gap = transfer->pieces;
    const struct answer *end = gap + transfer->piece_count;
    while (gap < end && gap->capacity == 0)
        gap++;
    job->reply.length = gap < end ? place_of(transfer, gap) : transfer->base.change.length;

    /* The size saves the round trip that would only find the end of the file. */
    const struct backend_attr *attr = &job->look.attr;
    bool is_at_size = sftp_answer_ok(&job->look) && (attr->known & BACKEND_SIZE) &&
                      attr->size == transfer->base.change.offset + job->reply.length;
    if (gap < end && has_outgrown_handle(transfer, gap))
        renew_handle(transfer);
    else if (gap == end || gap->status == SFTP_EOF || (is_at_size && gap->status == SFTP_OK))
        sftp_job_succeed(job);
    else if (gap->status == SFTP_OK)
        ask_missing(job);
    else if (gap->status == SFTP_NO_SUCH_FILE)
        sftp_job_finish(job, sftp_answer_is(&job->look, SFTP_NO_SUCH_FILE) ? -ESTALE : -EBADF);
    else
        sftp_job_fail(job, DEED_OPEN, gap);
}

static void ask_missing(struct job *job)
{
    struct transfer *transfer = (struct transfer *)job;
    for (size_t i = 0; i < transfer->piece_count; i++) {
        struct answer *piece = &transfer->pieces[i];
        if (piece->capacity > 0)
            sftp_ask_read(job, piece, sftp_file_handle(job->file, job),
                          transfer->base.change.offset + place_of(transfer, piece));
    }
    sftp_job_fence_data(job);
    sftp_ask_file_look(job, &job->look);
    sftp_job_then(job, read_answered);
}

static void begin_read(struct job *job)
{
    struct transfer *transfer = (struct transfer *)job;
    size_t length = transfer->base.change.length;
    size_t piece = transfer->base.piece = job->client->traits.read_piece;
    if (length == 0) {
        sftp_job_finish(job, 0);
        return;
    }
    make_pieces(transfer, length);
    for (size_t i = 0; i < transfer->piece_count; i++) {
        transfer->pieces[i].buffer = transfer->buffer + i * piece;
        transfer->pieces[i].capacity = MIN(piece, length - i * piece);
    }
    ask_missing(job);
}

struct job *sftp_read(struct file *file, uint64_t offset, void *buffer, size_t length)
{
    struct transfer *transfer = sftp_file_job_new(file, sizeof *transfer, begin_read, TURN_READ);
    transfer->base.job.clear = clear_transfer;
    transfer->base.job.doom = (file->flags & O_ACCMODE) == O_WRONLY ? -EBADF : 0;
    transfer->base.change = (struct change){.offset = offset, .length = length};
    transfer->buffer = buffer;
    sftp_file_submit(&transfer->base);
    return &transfer->base.job;
}

static void write_answered(struct job *job)
{
    struct transfer *transfer = (struct transfer *)job;
    for (size_t i = 0; i < transfer->piece_count; i++) {
        if (!sftp_answer_ok(&transfer->pieces[i])) {
            sftp_job_fail(job, DEED_WRITE, &transfer->pieces[i]);
            return;
        }
    }
    sftp_job_finish(job, 0);
}

static void begin_write(struct job *job)
{
    struct transfer *transfer = (struct transfer *)job;
    struct file_job *base = &transfer->base;
    const struct change *change = &base->change;
    bool appends = change->kind == CHANGE_APPEND;
    /* A server that ignores the append flag uses the offset, which must not undercut the end. */
    uint64_t offset =
        appends ? MAX(change->offset + base->landed, job->file->likeness.smallest) : change->offset;
    base->piece = job->client->traits.write_piece;
    make_pieces(transfer, change->length - base->landed);
    for (size_t i = 0; i < transfer->piece_count; i++) {
        size_t start = base->landed + i * base->piece;
        sftp_ask_write(job, &transfer->pieces[i], sftp_file_handle(job->file, job),
                       offset + i * base->piece, change->data + start,
                       MIN(base->piece, change->length - start));
        if (appends)
            sftp_job_fence_data(job);
    }
    /* Should the next append be lost, the search for it starts at this size. */
    if (appends)
        sftp_ask_file_look(job, &job->look);
    sftp_job_then(job, write_answered);
}

struct job *sftp_write(struct file *file, uint64_t offset, const void *data, size_t length)
{
    bool appends = file->flags & O_APPEND;
    struct transfer *transfer =
        sftp_file_job_new(file, sizeof *transfer, begin_write, appends ? TURN_CHANGE : TURN_WRITE);
    transfer->base.job.clear = clear_transfer;
    transfer->base.job.doom = sftp_file_writes(file) ? 0 : -EBADF;
    transfer->base.change =
        (struct change){appends ? CHANGE_APPEND : CHANGE_WRITE, offset, length, data};
    sftp_file_submit(&transfer->base);
    return &transfer->base.job;
}

static bool is_refusal(const struct answer *answer)
{
    return sftp_answer_is(answer, SFTP_OP_UNSUPPORTED) ||
           sftp_answer_is(answer, SFTP_PERMISSION_DENIED);
}

static void fsync_answered(struct job *job)
{
    /* BAD_MESSAGE is the EINVAL of a file system that cannot sync. */
    if (sftp_answer_ok(&job->change) || is_refusal(&job->change) ||
        job->change.status == SFTP_BAD_MESSAGE)
        sftp_job_finish(job, 0);
    else
        sftp_job_fail(job, DEED_WRITE, &job->change);
}

static void begin_fsync(struct job *job)
{
    if (!sftp_offers(job->client, SFTP_FSYNC)) {
        sftp_job_finish(job, 0);
        return;
    }
    sftp_ask_fsync(job, &job->change, sftp_file_handle(job->file, job));
    sftp_job_then(job, fsync_answered);
}

struct job *sftp_fsync(struct file *file)
{
    struct file_job *job = sftp_file_job_new(file, sizeof *job, begin_fsync, TURN_CHANGE);
    sftp_file_submit(job);
    return &job->job;
}

struct copying {
    struct file_job base;
    uint64_t from_offset;
};

static void copy_step(struct job *job);

static void copy_answered(struct job *job)
{
    struct copying *copying = (struct copying *)job;
    uint64_t length = copying->base.change.length;
    size_t *copied = &job->reply.length;
    if (is_refusal(&job->change) && *copied == 0) {
        sftp_job_finish(job, -ENOTSUP);
        return;
    }
    if (!sftp_answer_ok(&job->change) && job->change.status != SFTP_EOF) {
        sftp_job_fail(job, DEED_WRITE, &job->change);
        return;
    }
    /* OpenSSH may say OK where the source ended early, so its size decides. */
    const struct backend_attr *source = &job->prior.attr;
    if (sftp_answer_ok(&job->prior) && (source->known & BACKEND_SIZE))
        length = MIN(length, source->size - MIN(source->size, copying->from_offset));
    *copied = MIN(*copied + COPY_STEP, length);
    if (*copied < length)
        copy_step(job);
    else
        sftp_job_finish(job, 0);
}

static void copy_step(struct job *job)
{
    struct copying *copying = (struct copying *)job;
    const struct change *change = &copying->base.change;
    GBytes *from = sftp_file_handle(copying->base.borrowed, job);
    uint64_t copied = job->reply.length;
    sftp_ask_copy(job, &job->change, from, copying->from_offset + copied,
                  sftp_file_handle(job->file, job), change->offset + copied,
                  MIN(COPY_STEP, change->length - copied));
    sftp_ask_handle(job, &job->prior, SFTP_FSTAT, from);
    sftp_job_then(job, copy_answered);
}

static void begin_copy(struct job *job)
{
    const struct file_job *base = (struct file_job *)job;
    if (!sftp_offers(job->client, SFTP_COPY_DATA) || (job->file->flags & O_APPEND) ||
        strcmp(base->borrowed->path, job->file->path) == 0)
        sftp_job_finish(job, -ENOTSUP);
    else if (job->reply.length == base->change.length)
        sftp_job_finish(job, 0); /* to the server, a length of 0 means all */
    else
        copy_step(job);
}

struct job *sftp_copy(struct file *from, uint64_t from_offset, struct file *to, uint64_t to_offset,
                      uint64_t length)
{
    struct copying *copying = sftp_file_job_new(to, sizeof *copying, begin_copy, TURN_ALONE);
    copying->base.change = (struct change){CHANGE_WRITE, to_offset, length, NULL};
    copying->from_offset = from_offset;
    if (from == to || from->lane != to->lane)
        copying->base.job.doom = -ENOTSUP;
    else
        copying->base.borrowed = from;
    sftp_file_submit(&copying->base);
    return &copying->base.job;
}

/* The first and the last job on a file. */
#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"
#include "backends/sftp/room.h"

#include <sys/stat.h>

struct opening {
    struct file_job base;
    uint32_t mode;
    bool may_have_created; /* a reply was lost */
    bool was_absent;
};

uint32_t sftp_access_flags(const struct file *file)
{
    return ((file->flags & O_ACCMODE) != O_WRONLY ? SFTP_OPEN_READ : 0) |
           (sftp_file_writes(file) ? SFTP_OPEN_WRITE : 0) |
           (file->flags & O_APPEND ? SFTP_OPEN_APPEND : 0);
}

static bool is_exclusive(const struct file *file)
{
    return (file->flags & O_CREAT) && (file->flags & O_EXCL);
}

static void note_absence(struct opening *opening)
{
    opening->was_absent |= sftp_answer_is(&opening->base.job.prior, SFTP_NO_SUCH_FILE);
}

/* ProFTPD's HiddenStores rewrites a file as a new one: only if told to, and with a new mode. */
static bool may_make_anew(const struct job *job)
{
    const struct backend_attr *old = &job->prior.attr;
    bool is_empty = (old->known & BACKEND_SIZE) && old->size == 0;
    return !job->client->traits.is_openssh && sftp_answer_ok(&job->prior) &&
           ((job->file->flags & O_TRUNC) || (is_empty && sftp_file_writes(job->file)));
}

static void establish(struct opening *opening)
{
    struct job *job = &opening->base.job;
    struct file *file = job->file;
    const struct client *client = job->client;
    struct backend_attr *attr = &job->look.attr;
    file->is_open = true;
    /* A server that stores a file at its close shows the old one until then. */
    if ((file->flags & O_TRUNC) && !client->traits.is_openssh)
        attr->size = 0;

    bool is_new = (file->flags & O_CREAT) && (is_exclusive(file) || opening->was_absent);
    if (is_new && sftp_answer_ok(&job->look) && (attr->mode & ALLPERMS) != opening->mode &&
        !client->traits.refuses_fsetstat) {
        sftp_mend_mode(&opening->base, opening->mode);
        /* Only such a server can be taken at its word before it has given it. */
        if (client->traits.is_openssh)
            attr->mode = (attr->mode & S_IFMT) | opening->mode;
    } else if (may_make_anew(job) && client->traits.keeps != KEEPS_BYTES &&
               (job->prior.attr.known & BACKEND_MODE) && !client->traits.refuses_fsetstat) {
        sftp_mend_mode(&opening->base, job->prior.attr.mode & ALLPERMS);
    }
    sftp_job_succeed(job);
}

static void ask_open(struct job *job);

static void refusal_explained(struct job *job)
{
    if (sftp_room_was_short(job, &job->change))
        ask_open(job);
    else
        sftp_job_finish(job, job->outcome);
}

static void answered(struct job *job)
{
    struct file *file = job->file;
    note_absence((struct opening *)job);
    if (sftp_answer_ok(&job->change)) {
        sftp_file_take_handle(file, job->connection, &job->change);
        establish((struct opening *)job);
        return;
    }
    enum deed deed = sftp_file_writes(file) || (file->flags & O_CREAT) ? DEED_WRITE : DEED_OPEN;
    sftp_job_explain(job, is_exclusive(file) ? DEED_CREATE : deed, &job->change, refusal_explained);
}

static void ask_open(struct job *job)
{
    const struct file *file = job->file;
    if (!sftp_room_for(job, ask_open))
        return;
    bool creates = (file->flags & O_CREAT) || may_make_anew(job);
    uint32_t flags = sftp_access_flags(file) | (creates ? SFTP_OPEN_CREATE : 0) |
                     (file->flags & O_TRUNC ? SFTP_OPEN_TRUNCATE : 0) |
                     (is_exclusive(file) ? SFTP_OPEN_EXCLUSIVE : 0);
    struct backend_attr attr = {.mode = ((struct opening *)job)->mode};
    /* Some servers give the mode to a file that exists too. */
    if ((file->flags & O_CREAT) && !job->client->settings.no_create_mode &&
        !sftp_answer_ok(&job->prior))
        attr.known = BACKEND_MODE;

    if (file->flags & O_TRUNC)
        sftp_files_changed(job->client, file->path, &(struct change){.kind = CHANGE_RESIZE});
    if ((file->flags & O_CREAT) && !is_exclusive(file)) {
        sftp_ask_path(job, &job->prior, SFTP_STAT, file->path);
        sftp_job_fence(job);
    }
    sftp_ask_open(job, &job->change, file->path, flags, &attr);
    sftp_job_fence(job);
    sftp_ask_path(job, &job->look, SFTP_STAT, file->path);
    sftp_job_then(job, answered);
}

/* Whether the file that was found is the work of our lost request, and so not to be made again. */
static bool is_own_creation(const struct opening *opening)
{
    const struct job *job = &opening->base.job;
    const struct backend_attr *attr = &job->prior.attr;
    if (!opening->may_have_created || !sftp_answer_ok(&job->prior) || !S_ISREG(attr->mode) ||
        attr->size > 0)
        return false;
    /* Without O_EXCL the request can be repeated, unless the mode that it gave now forbids it. */
    return is_exclusive(job->file) ||
           (!(opening->mode & S_IWUSR) && (attr->mode & ALLPERMS & ~opening->mode) == 0);
}

static void begin_open(struct job *job);

static void looked_before(struct job *job)
{
    const struct file *file = job->file;
    note_absence((struct opening *)job);
    if (is_own_creation((struct opening *)job)) {
        job->look = job->prior;
        establish((struct opening *)job); /* its handle comes by a reopen */
    } else if (is_exclusive(file) && sftp_answer_ok(&job->prior)) {
        sftp_job_finish(job, -EEXIST);
    } else if (!(file->flags & O_CREAT) && sftp_answer_is(&job->prior, SFTP_NO_SUCH_FILE)) {
        sftp_job_fail(job, DEED_LOOK, &job->prior);
    } else if ((file->flags & O_TRUNC) ||
               sftp_trial_allows(job, file->path, &job->prior, begin_open)) {
        ask_open(job);
    }
}

static void begin_open(struct job *job)
{
    struct opening *opening = (struct opening *)job;
    const struct file *file = job->file;
    note_absence(opening);
    if ((file->flags & O_CREAT) &&
        (job->change.state == ANSWER_SENT || sftp_answer_ok(&job->change)))
        opening->may_have_created = true;

    /* Other servers may ignore the flags of an open for writing. */
    bool distrusts_flags = sftp_file_writes(file) && !job->client->traits.is_openssh;
    if (opening->may_have_created || distrusts_flags) {
        sftp_ask_path(job, &job->prior, is_exclusive(file) ? SFTP_LSTAT : SFTP_STAT, file->path);
        sftp_job_then(job, looked_before);
    } else {
        ask_open(job);
    }
}

struct job *sftp_open(struct file *file, uint32_t mode)
{
    struct opening *opening = sftp_file_job_new(file, sizeof *opening, begin_open, TURN_OPEN);
    opening->mode = mode & ALLPERMS;
    sftp_file_submit(&opening->base);
    return &opening->base.job;
}

static void close_answered(struct job *job)
{
    if (sftp_answer_ok(&job->change) || !sftp_file_writes(job->file))
        sftp_job_finish(job, 0);
    else
        sftp_job_fail(job, DEED_WRITE, &job->change);
}

static void loss_looked_into(struct job *job)
{
    struct likeness likeness = sftp_file_expect(job->file);
    likeness.knows_mtime = false;
    bool has_all = sftp_answer_ok(&job->look) && sftp_likeness_fits(&likeness, &job->look.attr);
    sftp_job_finish(job, has_all ? 0 : -EIO);
}

static void begin_close(struct job *job)
{
    struct file *file = job->file;
    struct handle *handle = &file->handles[job->connection->index];
    if (handle->state != HANDLE_OPEN) {
        /* The handle was lost, on a server that may keep only what was closed. */
        sftp_ask_path(job, &job->look, SFTP_STAT, file->path);
        sftp_job_then(job, loss_looked_into);
        return;
    }
    struct request *request = sftp_ask_handle(job, &job->change, SFTP_CLOSE, handle->bytes);
    request->is_patient = sftp_file_writes(file) && !job->client->traits.is_openssh;
    g_clear_pointer(&handle->bytes, g_bytes_unref);
    handle->state = HANDLE_NONE;
    sftp_job_then(job, close_answered);
}

struct job *sftp_close(struct file *file)
{
    struct file_job *job = sftp_file_job_new(file, sizeof *job, begin_close, TURN_CLOSE);
    sftp_file_submit(job);
    return &job->job;
}

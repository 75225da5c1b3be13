/* Jobs that set attributes, by name or on an open file, and that look at an open file. */
#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"
#include "backends/sftp/room.h"

#define OWNER (BACKEND_UID | BACKEND_GID)
#define TIMES (BACKEND_ATIME | BACKEND_MTIME)

struct setting {
    struct file_job base; /* on no file if it goes by name */
    struct backend_attr attr;
    bool is_link;
};

void sftp_ask_file_look(struct job *job, struct answer *answer)
{
    const struct client *client = job->client;
    if (!client->settings.stat_by_path && !client->traits.refuses_fstat)
        sftp_ask_handle(job, answer, SFTP_FSTAT, sftp_file_handle(job->file, job));
    else if (job->file->is_gone)
        *answer = (struct answer){.state = ANSWER_IN, .status = SFTP_FAILURE};
    else
        sftp_ask_path(job, answer, SFTP_STAT, job->file->path);
}

bool sftp_file_look_again(struct job *job, job_step *next)
{
    struct file_job *file_job = (struct file_job *)job;
    if (file_job->looked_again || (!sftp_answer_is(&job->look, SFTP_OP_UNSUPPORTED) &&
                                   !sftp_answer_is(&job->look, SFTP_PERMISSION_DENIED)))
        return false;
    file_job->looked_again = job->client->traits.refuses_fstat = true;
    sftp_ask_file_look(job, &job->look);
    sftp_job_then(job, next);
    return true;
}

static void fstat_answered(struct job *job)
{
    if (sftp_file_look_again(job, fstat_answered))
        return;
    if (sftp_answer_ok(&job->look))
        sftp_job_succeed(job);
    else if (job->look.status == SFTP_NO_SUCH_FILE)
        sftp_job_finish(job, -ESTALE);
    else
        sftp_job_fail(job, DEED_LOOK, &job->look);
}

static void begin_fstat(struct job *job)
{
    sftp_ask_file_look(job, &job->look);
    sftp_job_then(job, fstat_answered);
}

struct job *sftp_fstat(struct file *file)
{
    struct file_job *job = sftp_file_job_new(file, sizeof *job, begin_fstat, TURN_LOOK);
    sftp_file_submit(job);
    return &job->job;
}

static const char *path_of(const struct job *job)
{
    return job->file ? job->file->path : job->path;
}

static void ask_look(struct job *job, struct answer *answer)
{
    if (job->file)
        sftp_ask_file_look(job, answer);
    else
        sftp_ask_path(job, answer, ((struct setting *)job)->is_link ? SFTP_LSTAT : SFTP_STAT,
                      job->path);
}

static bool is_half(const struct backend_attr *attr, unsigned pair)
{
    return (attr->known & pair) != 0 && (attr->known & pair) != pair;
}

static bool lacks_half(const struct backend_attr *attr)
{
    return is_half(attr, OWNER) || is_half(attr, TIMES);
}

static bool empties(const struct backend_attr *attr)
{
    return (attr->known & BACKEND_SIZE) && attr->size == 0;
}

static void set(struct job *job);

static void emptied(struct job *job)
{
    if (!sftp_answer_ok(&job->change)) {
        sftp_job_fail(job, DEED_WRITE, &job->change);
        return;
    }
    struct backend_attr *attr = &((struct setting *)job)->attr;
    attr->known &= ~BACKEND_SIZE;
    sftp_ask_handle(job, NULL, SFTP_CLOSE, job->change.handle);
    sftp_job_then(job, set);
}

/* The one change of size that a server without SETSTAT can make. */
static void empty_by_open(struct job *job)
{
    if (!empties(&((struct setting *)job)->attr) || (job->file && job->file->is_gone)) {
        sftp_job_finish(job, -ENOTSUP);
    } else if (job->file || sftp_room_for(job, empty_by_open)) {
        sftp_ask_open(job, &job->change, path_of(job), SFTP_OPEN_WRITE | SFTP_OPEN_TRUNCATE, NULL);
        sftp_job_then(job, emptied);
    }
}

static void set_answered(struct job *job)
{
    const struct backend_attr *attr = &((struct setting *)job)->attr;
    bool is_unsupported = sftp_answer_is(&job->change, SFTP_OP_UNSUPPORTED);
    bool is_refused = is_unsupported || sftp_answer_is(&job->change, SFTP_PERMISSION_DENIED);
    if (is_unsupported && job->file)
        job->client->traits.refuses_fsetstat = true;
    if (sftp_answer_ok(&job->change))
        sftp_job_succeed(job);
    else if (is_refused && empties(attr))
        empty_by_open(job);
    else
        sftp_job_fail(job, attr->known & BACKEND_SIZE ? DEED_WRITE : DEED_SET_ATTR, &job->change);
}

static void set(struct job *job)
{
    const struct setting *setting = (struct setting *)job;
    const struct backend_attr *attr = &setting->attr;
    if ((attr->known & BACKEND_SIZE) && job->client->settings.truncate_by_open) {
        empty_by_open(job);
        return;
    }
    if (attr->known == 0) {
        sftp_answer_reset(&job->change);
        job->change.state = ANSWER_IN;
    } else if (job->file) {
        sftp_ask_fsetstat(job, &job->change, sftp_file_handle(job->file, job), attr);
    } else if (setting->is_link) {
        sftp_ask_lsetstat(job, &job->change, job->path, attr);
    } else {
        sftp_ask_with_attr(job, &job->change, SFTP_SETSTAT, job->path, attr);
    }
    sftp_job_fence(job);
    ask_look(job, &job->look);
    sftp_job_then(job, set_answered);
}

static void complete_pairs(struct backend_attr *attr, const struct backend_attr *present)
{
    if (is_half(attr, OWNER) && (present->known & OWNER)) {
        attr->uid = attr->known & BACKEND_UID ? attr->uid : present->uid;
        attr->gid = attr->known & BACKEND_GID ? attr->gid : present->gid;
        attr->known |= OWNER;
    }
    if (is_half(attr, TIMES)) {
        bool has_times = present->known & TIMES;
        if (!(attr->known & BACKEND_ATIME))
            attr->atime = has_times ? present->atime : attr->mtime;
        if (!(attr->known & BACKEND_MTIME))
            attr->mtime = has_times ? present->mtime : attr->atime;
        attr->known |= TIMES;
    }
}

static bool cannot_reach_link(const struct setting *setting)
{
    return setting->is_link && !sftp_offers(setting->base.job.client, SFTP_LSETSTAT);
}

static void looked_before(struct job *job)
{
    struct setting *setting = (struct setting *)job;
    struct backend_attr *attr = &setting->attr;
    const struct backend_attr *present = &job->look.attr;
    if (!sftp_answer_ok(&job->look)) {
        sftp_job_fail(job, DEED_LOOK, &job->look);
        return;
    }
    complete_pairs(attr, present);
    bool changes_owner =
        (attr->known & OWNER) && (attr->uid != present->uid || attr->gid != present->gid);
    if (is_half(attr, OWNER) || (cannot_reach_link(setting) && changes_owner))
        sftp_job_finish(job, -EPERM);
    else if (cannot_reach_link(setting))
        sftp_job_succeed(job); /* cp -a and rsync fail if a link's times cannot be set */
    else
        set(job);
}

static void begin_set(struct job *job)
{
    struct setting *setting = (struct setting *)job;
    if (!job->file)
        sftp_files_changed(job->client, job->path, &setting->base.change);
    if (lacks_half(&setting->attr) || cannot_reach_link(setting)) {
        ask_look(job, &job->look);
        sftp_job_then(job, looked_before);
    } else {
        set(job);
    }
}

static void describe(struct setting *setting, const struct backend_attr *attr)
{
    setting->attr = *attr;
    setting->attr.known &= BACKEND_SIZE | BACKEND_MODE | OWNER | TIMES;
    if (attr->known & BACKEND_SIZE)
        setting->base.change = (struct change){.kind = CHANGE_RESIZE, .offset = attr->size};
    else if (attr->known & TIMES)
        setting->base.change.kind = CHANGE_TIMES;
}

struct job *sftp_setstat(struct client *client, const char *path, const struct backend_attr *attr,
                         bool is_link)
{
    struct setting *setting = sftp_job_new(client, sizeof *setting, begin_set, path);
    describe(setting, attr);
    setting->is_link = is_link;
    sftp_job_submit(&setting->base.job);
    return &setting->base.job;
}

static struct setting *new_fsetstat(struct file *file, const struct backend_attr *attr)
{
    /* These may take a second round, and a lost append is sought from the last known size. */
    bool is_alone = lacks_half(attr) || empties(attr) ||
                    ((attr->known & BACKEND_SIZE) && (file->flags & O_APPEND));
    struct setting *setting =
        sftp_file_job_new(file, sizeof *setting, begin_set, is_alone ? TURN_ALONE : TURN_CHANGE);
    describe(setting, attr);
    return setting;
}

struct job *sftp_fsetstat(struct file *file, const struct backend_attr *attr)
{
    struct setting *setting = new_fsetstat(file, attr);
    sftp_file_submit(&setting->base);
    return &setting->base.job;
}

void sftp_mend_mode(struct file_job *open, uint32_t mode)
{
    struct backend_attr attr = {.known = BACKEND_MODE, .mode = mode};
    sftp_file_submit_after(&new_fsetstat(open->job.file, &attr)->base, open);
}

/*
 * Jobs that make a name: mkdir, symlink and link.
 *
 * When the reply is lost, the name is looked up. If it is just what was being made, that counts as
 * our work; otherwise the request is sent again, and the server has the last word.
 */
#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"

#include <limits.h>
#include <string.h>
#include <sys/stat.h>

struct making {
    struct job job;
    enum deed deed;
    job_step *ask;     /* the request that makes the name */
    job_step *inquire; /* whether the lost one did; goes on with make() or adopt() */
    job_step *made;
    uint32_t mode;
    char *target;
};

static void answered(struct job *job)
{
    struct making *making = (struct making *)job;
    if (!sftp_answer_ok(&job->change))
        sftp_job_fail(job, making->deed, &job->change);
    else if (making->deed == DEED_LINK && !job->client->traits.is_serial &&
             sftp_answer_is(&job->look, SFTP_NO_SUCH_FILE))
        sftp_job_finish(job, -EPERM); /* rclone says OK to a hard link, and makes none */
    else
        making->made(job);
}

static void look(struct job *job)
{
    sftp_job_fence(job);
    sftp_ask_path(job, &job->look, SFTP_LSTAT, job->path);
    sftp_job_then(job, answered);
}

static void make(struct job *job)
{
    ((struct making *)job)->ask(job);
    look(job);
}

static void adopt(struct job *job)
{
    job->change.state = ANSWER_IN;
    job->change.status = SFTP_OK;
    look(job);
}

static void looked_before(struct job *job)
{
    if (sftp_answer_ok(&job->prior))
        sftp_job_finish(job, -EEXIST);
    else
        make(job);
}

static void begin(struct job *job)
{
    if (job->change.state == ANSWER_IN) {
        look(job);
    } else if (job->change.state == ANSWER_SENT) {
        ((struct making *)job)->inquire(job);
    } else if (job->client->traits.is_openssh) {
        make(job);
    } else {
        /* Other servers may report success for a name that is taken. */
        sftp_ask_path(job, &job->prior, SFTP_LSTAT, job->path);
        sftp_job_then(job, looked_before);
    }
}

static void clear(struct job *job)
{
    g_free(((struct making *)job)->target);
}

static struct making *submit(struct client *client, const char *path, job_step *ask,
                             job_step *inquire)
{
    struct making *making = sftp_job_new(client, sizeof *making, begin, path);
    making->job.clear = clear;
    making->deed = DEED_CREATE;
    making->ask = ask;
    making->inquire = inquire;
    making->made = sftp_job_succeed;
    sftp_job_submit(&making->job);
    return making;
}

static void ask_mkdir(struct job *job)
{
    struct backend_attr attr = {.known = BACKEND_MODE, .mode = ((struct making *)job)->mode};
    sftp_ask_with_attr(job, &job->change, SFTP_MKDIR, job->path, &attr);
}

static void emptiness_checked(struct job *job)
{
    job->begin = begin;
    if (job->outcome == -ENOENT)
        make(job);
    else if (job->outcome == -ENOTEMPTY)
        sftp_job_finish(job, -EEXIST);
    else
        adopt(job);
}

static void mkdir_looked_up(struct job *job)
{
    if (!sftp_answer_ok(&job->prior) || !S_ISDIR(job->prior.attr.mode))
        make(job);
    else
        sftp_job_await(job, sftp_check_empty(job->client, job->path), emptiness_checked);
}

static void inquire_mkdir(struct job *job)
{
    sftp_ask_path(job, &job->prior, SFTP_LSTAT, job->path);
    sftp_job_then(job, mkdir_looked_up);
}

/* Undoes the server's umask, and keeps a set-group-id bit that the folder inherited. */
static void folder_made(struct job *job)
{
    uint32_t wanted = ((struct making *)job)->mode & (S_ISVTX | ACCESSPERMS);
    uint32_t mode = job->look.attr.mode;
    if (sftp_answer_ok(&job->look) && S_ISDIR(mode) && (wanted & ~mode)) {
        struct backend_attr attr = {.known = BACKEND_MODE, .mode = (mode & S_ISGID) | wanted};
        sftp_ask_with_attr(job, NULL, SFTP_SETSTAT, job->path, &attr);
        sftp_job_fence(job);
        sftp_ask_path(job, &job->look, SFTP_LSTAT, job->path);
    }
    sftp_job_then(job, sftp_job_succeed);
}

struct job *sftp_mkdir(struct client *client, const char *path, uint32_t mode)
{
    struct making *making = submit(client, path, ask_mkdir, inquire_mkdir);
    making->mode = mode;
    making->made = folder_made;
    return &making->job;
}

static void ask_symlink(struct job *job)
{
    sftp_ask_symlink(job, &job->change, ((struct making *)job)->target, job->path);
}

static void symlink_looked_up(struct job *job)
{
    if (((struct making *)job)->target[0] != '/')
        sftp_restore_target(job->client, job->path, &job->prior);
    if (sftp_answer_ok(&job->prior) && strcmp(job->prior.name, ((struct making *)job)->target) == 0)
        adopt(job);
    else
        make(job);
}

static void inquire_symlink(struct job *job)
{
    sftp_ask_path(job, &job->prior, SFTP_READLINK, job->path);
    sftp_job_then(job, symlink_looked_up);
}

struct job *sftp_symlink(struct client *client, const char *target, const char *path)
{
    struct making *making = submit(client, path, ask_symlink, inquire_symlink);
    making->target = g_strdup(target);
    making->job.doom = strlen(target) >= PATH_MAX ? -ENAMETOOLONG : 0;
    return &making->job;
}

static void ask_hardlink(struct job *job)
{
    sftp_ask_link(job, &job->change, job->source, job->path);
}

static void hardlink_looked_up(struct job *job)
{
    const struct backend_attr *a = &job->prior.attr;
    const struct backend_attr *b = &job->look.attr;
    if (sftp_answer_ok(&job->prior) && sftp_answer_ok(&job->look) && a->mode == b->mode &&
        a->size == b->size && a->mtime == b->mtime && a->uid == b->uid)
        adopt(job);
    else
        make(job);
}

static void inquire_hardlink(struct job *job)
{
    sftp_ask_path(job, &job->prior, SFTP_LSTAT, job->source);
    sftp_ask_path(job, &job->look, SFTP_LSTAT, job->path);
    sftp_job_then(job, hardlink_looked_up);
}

static void begin_hardlink(struct job *job)
{
    /* EPERM is what a file system without hard links says, and what programs fall back on. */
    if (job->client->settings.disable_hardlink || !sftp_offers(job->client, SFTP_HARDLINK))
        sftp_job_finish(job, -EPERM);
    else
        begin(job);
}

static void no_support_is_no_permission(struct job *job)
{
    if (job->reply.error == -ENOTSUP)
        job->reply.error = -EPERM;
}

struct job *sftp_hardlink(struct client *client, const char *existing, const char *path)
{
    struct making *making = submit(client, path, ask_hardlink, inquire_hardlink);
    making->job.begin = begin_hardlink;
    making->job.ended = no_support_is_no_permission;
    making->job.source = g_strdup(existing);
    making->deed = DEED_LINK;
    return &making->job;
}

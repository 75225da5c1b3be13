/* Jobs that ask one thing about a path. */
#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"

#include <sys/stat.h>

static struct job *submit(struct client *client, job_step *begin, const char *path)
{
    struct job *job = sftp_job_new(client, sizeof *job, begin, path);
    sftp_job_submit(job);
    return job;
}

static void stat_answered(struct job *job)
{
    if (!sftp_answer_ok(&job->look)) {
        sftp_job_fail(job, DEED_LOOK, &job->look);
        return;
    }
    if (!*job->path && job->look.type_is_guessed)
        job->look.attr.mode = S_IFDIR | 0755;
    sftp_job_succeed(job);
}

static void begin_stat(struct job *job)
{
    sftp_ask_path(job, &job->look, SFTP_STAT, job->path);
    sftp_job_then(job, stat_answered);
}

static void begin_lstat(struct job *job)
{
    sftp_ask_path(job, &job->look, SFTP_LSTAT, job->path);
    sftp_job_then(job, stat_answered);
}

struct job *sftp_stat(struct client *client, const char *path, bool follow)
{
    return submit(client, follow || !*path ? begin_stat : begin_lstat, path);
}

static void readlink_answered(struct job *job)
{
    sftp_restore_target(job->client, job->path, &job->look);
    job->reply.target = job->look.name;
    if (sftp_answer_ok(&job->look))
        sftp_job_finish(job, 0);
    else
        sftp_job_fail(job, DEED_READLINK, &job->look);
}

static void begin_readlink(struct job *job)
{
    sftp_ask_path(job, &job->look, SFTP_READLINK, job->path);
    sftp_job_then(job, readlink_answered);
}

struct job *sftp_readlink(struct client *client, const char *path)
{
    return submit(client, begin_readlink, path);
}

static void statfs_answered(struct job *job)
{
    job->reply.space = job->look.space;
    if (sftp_answer_is(&job->look, SFTP_NO_SUCH_FILE))
        sftp_job_fail(job, DEED_LOOK, &job->look);
    else
        sftp_job_finish(job, sftp_answer_ok(&job->look) ? 0 : -ENOTSUP);
}

static void begin_statfs(struct job *job)
{
    if (sftp_offers(job->client, SFTP_STATVFS))
        sftp_ask_space(job, &job->look, job->path);
    sftp_job_then(job, statfs_answered);
}

struct job *sftp_statfs(struct client *client, const char *path)
{
    return submit(client, begin_statfs, path);
}

/*
 * Jobs that take a name away: unlink, rmdir and rename.
 *
 * When the reply is lost, the name is looked up, and its absence counts as our work.
 *
 * Without posix-rename a server refuses to replace a file. The old file is then moved aside, the
 * new one moved in, and the old one removed, or moved back if that failed. Each of these is a job
 * of its own, and so survives a lost reply.
 */
#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"
#include "base/log.h"

#include <string.h>
#include <sys/stat.h>

struct move {
    struct job job;
    bool is_folder; /* what is removed or replaced */
    bool replaces;
    bool used_posix;
    char *aside; /* where the replaced file may be */
    int error;   /* why it is being moved back */
};

static void ended(struct job *job)
{
    struct move *move = (struct move *)job;
    if (move->aside)
        log_warning("a rename over '%s' was cut short; the old file may be left as '%s'", job->path,
                    move->aside);
    g_clear_pointer(&move->aside, g_free);
    g_queue_remove(&job->client->moves, job);
    sftp_files_stir_all(job->client);
}

static struct move *submit(struct client *client, job_step *begin, const char *path)
{
    struct move *move = sftp_job_new(client, sizeof *move, begin, path);
    move->job.ended = ended;
    g_queue_push_tail(&client->moves, move);
    sftp_job_submit(&move->job);
    return move;
}

static void removed(struct job *job)
{
    sftp_files_moved(job->client, job->path, NULL);
    sftp_job_finish(job, 0);
}

static void remove_answered(struct job *job)
{
    if (sftp_answer_ok(&job->change))
        removed(job);
    else
        sftp_job_fail(job, ((struct move *)job)->is_folder ? DEED_RMDIR : DEED_UNLINK,
                      &job->change);
}

static void ask_remove(struct job *job)
{
    uint8_t type = ((struct move *)job)->is_folder ? SFTP_RMDIR : SFTP_REMOVE;
    sftp_ask_path(job, &job->change, type, job->path);
    sftp_job_then(job, remove_answered);
}

static void remove_looked_up(struct job *job)
{
    if (sftp_answer_is(&job->look, SFTP_NO_SUCH_FILE))
        removed(job);
    else
        ask_remove(job);
}

static void begin_remove(struct job *job)
{
    if (job->change.state == ANSWER_IN) {
        remove_answered(job);
    } else if (job->change.state == ANSWER_SENT) {
        sftp_ask_path(job, &job->look, SFTP_LSTAT, job->path);
        sftp_job_then(job, remove_looked_up);
    } else {
        ask_remove(job);
    }
}

struct job *sftp_remove(struct client *client, const char *path, bool is_folder)
{
    struct move *move = submit(client, begin_remove, path);
    move->is_folder = is_folder;
    return &move->job;
}

/* The replaced file is gone or back in its place, unless the last step failed. */
static void aside_cleared(struct job *job)
{
    struct move *move = (struct move *)job;
    if (job->outcome == 0)
        g_clear_pointer(&move->aside, g_free);
    sftp_job_finish(job, move->error);
}

static void moved_in(struct job *job)
{
    struct move *move = (struct move *)job;
    move->error = job->outcome;
    struct job *child = move->error ? sftp_rename(job->client, move->aside, job->path, false)
                                    : sftp_remove(job->client, move->aside, move->is_folder);
    sftp_job_await(job, child, aside_cleared);
}

static void moved_aside(struct job *job)
{
    if (job->outcome == 0) {
        sftp_job_await(job, sftp_rename(job->client, job->source, job->path, false), moved_in);
        return;
    }
    g_clear_pointer(&((struct move *)job)->aside, g_free);
    sftp_job_finish(job, job->outcome);
}

static void move_aside(struct job *job)
{
    struct move *move = (struct move *)job;
    if (job->outcome) {
        sftp_job_finish(job, job->outcome);
        return;
    }
    g_autofree char *folder = sftp_path_parent(job->path);
    move->aside = sftp_path_scratch(folder);
    sftp_job_await(job, sftp_rename(job->client, job->path, move->aside, false), moved_aside);
}

static void replace_in_steps(struct move *move, uint32_t new_mode, uint32_t old_mode)
{
    struct job *job = &move->job;
    move->is_folder = S_ISDIR(old_mode);
    job->outcome = 0;
    if (S_ISDIR(new_mode) != move->is_folder)
        sftp_job_finish(job, move->is_folder ? -EISDIR : -ENOTDIR);
    else if (move->is_folder)
        sftp_job_await(job, sftp_check_empty(job->client, job->path), move_aside);
    else
        move_aside(job);
}

static void refusal_explained(struct job *job)
{
    struct move *move = (struct move *)job;
    const struct evidence *evidence = job->evidence;
    /* Some servers' posix-rename will not replace a folder either. */
    if (job->outcome == -EEXIST && move->replaces && evidence &&
        sftp_answer_ok(&evidence->source) && sftp_answer_ok(&evidence->path))
        replace_in_steps(move, evidence->source.attr.mode, evidence->path.attr.mode);
    else if (job->outcome == -EIO && job->client->settings.rename_exdev)
        sftp_job_finish(job, -EXDEV);
    else
        sftp_job_finish(job, job->outcome);
}

static void renamed(struct job *job)
{
    sftp_files_moved(job->client, job->source, job->path);
    sftp_job_finish(job, 0);
}

static void rename_answered(struct job *job);

static void ask_rename(struct job *job, bool posix)
{
    ((struct move *)job)->used_posix = posix;
    sftp_ask_rename(job, &job->change, job->source, job->path, posix);
    sftp_job_then(job, rename_answered);
}

static void denial_probed(struct job *job)
{
    if (job->change.status == SFTP_NO_SUCH_FILE)
        sftp_job_finish(job, -EACCES);
    else
        ask_rename(job, false);
}

/*
 * A server may offer the extension and still deny it. Only then does it deny it for no file at all,
 * and only then may the target be moved aside to do without it.
 */
static void probe_denial(struct job *job)
{
    const char *nothing = ".landlordfs-no-such-file";
    sftp_ask_rename(job, &job->change, nothing, nothing, true);
    sftp_job_then(job, denial_probed);
}

static void rename_answered(struct job *job)
{
    struct move *move = (struct move *)job;
    if (sftp_answer_ok(&job->change))
        renamed(job);
    else if (move->used_posix && job->change.status == SFTP_PERMISSION_DENIED)
        probe_denial(job);
    else if (move->used_posix && job->change.status == SFTP_OP_UNSUPPORTED)
        ask_rename(job, false);
    else
        sftp_job_explain(job, move->used_posix ? DEED_REPLACE : DEED_RENAME, &job->change,
                         refusal_explained);
}

static void begin_rename(struct job *job);

/*
 * A server that stages a file puts it in place at the close, under the path that it was opened by.
 * So a close that is under way goes first, and a folder is moved only if the server does not stage.
 * Returns false if the job has been finished, or will begin anew.
 */
static bool writers_allow(struct job *job)
{
    bool has_writer_below = false;
    for (GList *link = job->client->files.head; link; link = link->next) {
        const struct file *file = link->data;
        const char *rest = sftp_path_within(file->path, job->source);
        if (!rest || !file->is_open || file->is_gone || !sftp_file_writes(file))
            continue;
        struct job *close = file->is_closing ? file->jobs.tail->data : NULL;
        if (close && !close->parent && !job->parent) {
            job->awaits_close = true;
            sftp_files_stir_all(job->client);
            sftp_job_await(job, close, begin_rename);
            return false;
        }
        has_writer_below |= *rest && !file->is_closing;
    }
    return !has_writer_below ||
           sftp_trial_allows(job, job->source, &(struct answer){0}, begin_rename);
}

/* The server would move or replace what the link points to. On EXDEV, mv makes the link anew. */
static bool involves_blurred_link(const struct job *job)
{
    return sftp_blurs_links(job->client) &&
           (S_ISLNK(job->prior.attr.mode) || S_ISLNK(job->look.attr.mode));
}

static void rename_looked_up(struct job *job)
{
    struct move *move = (struct move *)job;
    bool is_taken = sftp_answer_ok(&job->look);
    bool has_left = sftp_answer_is(&job->prior, SFTP_NO_SUCH_FILE);
    if (is_taken && has_left && job->change.state == ANSWER_SENT)
        renamed(job);
    else if (is_taken && !move->replaces)
        sftp_job_finish(job, has_left ? -ENOENT : -EEXIST);
    else if (is_taken && sftp_answer_ok(&job->prior) &&
             S_ISDIR(job->prior.attr.mode) != S_ISDIR(job->look.attr.mode))
        sftp_job_finish(job, S_ISDIR(job->look.attr.mode) ? -EISDIR : -ENOTDIR);
    else if (!has_left && involves_blurred_link(job))
        sftp_job_finish(job, -EXDEV);
    else if (job->client->traits.is_openssh || writers_allow(job))
        ask_rename(job, move->replaces && sftp_offers(job->client, SFTP_POSIX_RENAME));
}

static void begin_rename(struct job *job)
{
    struct move *move = (struct move *)job;
    job->awaits_close = false;
    if (strcmp(job->source, job->path) == 0) {
        sftp_job_finish(job, move->replaces ? 0 : -EEXIST);
    } else if (sftp_path_within(job->path, job->source)) {
        sftp_job_finish(job, -EINVAL);
    } else if (job->change.state == ANSWER_IN) {
        rename_answered(job);
    } else if (job->change.state == ANSWER_UNSENT && job->client->traits.is_openssh) {
        ask_rename(job, move->replaces && sftp_offers(job->client, SFTP_POSIX_RENAME));
    } else {
        /* The reply was lost, or this server's plain RENAME may replace what it should not. */
        sftp_ask_path(job, &job->prior, SFTP_LSTAT, job->source);
        sftp_ask_path(job, &job->look, SFTP_LSTAT, job->path);
        sftp_job_then(job, rename_looked_up);
    }
}

struct job *sftp_rename(struct client *client, const char *from, const char *to, bool replace)
{
    struct move *move = submit(client, begin_rename, to);
    move->job.source = g_strdup(from);
    move->replaces = replace;
    return &move->job;
}

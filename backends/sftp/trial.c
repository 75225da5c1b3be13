/*
 * Some servers empty every file that is opened for writing, whatever the flags say. Before the
 * first such open of a file with bytes to lose, an unknown server is tried on a scratch file: two
 * bytes are written, the file is opened again and its first byte rewritten, and two must remain.
 */
#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"
#include "backends/sftp/room.h"
#include "base/log.h"

static const char trial_bytes[2] = "ab";

static void judge(struct job *job)
{
    struct client *client = job->client;
    bool keeps = sftp_answer_ok(&job->look) && job->look.attr.size == sizeof trial_bytes;
    if (!keeps && client->traits.keeps == KEEPS_UNKNOWN)
        log_warning("%s cannot change part of a file, so files there can only be written whole; "
                    "programs that append or edit in place get \"Operation not supported\"",
                    client->settings.name);
    client->traits.keeps = keeps ? KEEPS_BYTES : KEEPS_NOTHING;
    sftp_job_finish(job, 0);
}

static void write_and_close(struct job *job, size_t length)
{
    sftp_ask_write(job, NULL, job->change.handle, 0, trial_bytes, length);
    sftp_job_fence_data(job);
    sftp_ask_handle(job, NULL, SFTP_CLOSE, job->change.handle);
    sftp_job_fence_data(job);
}

static void opened_again(struct job *job)
{
    sftp_answer_reset(&job->look);
    if (sftp_answer_ok(&job->change)) {
        write_and_close(job, 1);
        sftp_ask_path(job, &job->look, SFTP_STAT, job->path);
        sftp_job_fence(job);
    }
    sftp_ask_path(job, NULL, SFTP_REMOVE, job->path);
    sftp_job_then(job, judge);
}

static void open_again(struct job *job)
{
    if (!sftp_room_for(job, open_again))
        return;
    sftp_ask_open(job, &job->change, job->path, SFTP_OPEN_WRITE, NULL);
    sftp_job_then(job, opened_again);
}

static void begin(struct job *job);

static void refusal_explained(struct job *job)
{
    if (sftp_room_was_short(job, &job->change))
        begin(job);
    else
        sftp_job_finish(job, job->outcome);
}

static void created(struct job *job)
{
    if (!sftp_answer_ok(&job->change)) {
        sftp_job_explain(job, DEED_WRITE, &job->change, refusal_explained);
        return;
    }
    write_and_close(job, sizeof trial_bytes);
    sftp_job_then(job, open_again);
}

static void begin(struct job *job)
{
    if (!sftp_room_for(job, begin))
        return;
    sftp_ask_open(job, &job->change, job->path,
                  SFTP_OPEN_WRITE | SFTP_OPEN_CREATE | SFTP_OPEN_TRUNCATE, NULL);
    sftp_job_then(job, created);
}

static void ended(struct job *job)
{
    job->parent->doom = job->reply.error;
}

bool sftp_trial_allows(struct job *job, const char *path, const struct answer *look,
                       job_step *again)
{
    struct client *client = job->client;
    bool is_empty =
        sftp_answer_ok(look) && (look->attr.known & BACKEND_SIZE) && look->attr.size == 0;
    if (client->traits.is_openssh || client->traits.keeps == KEEPS_BYTES || is_empty ||
        sftp_answer_is(look, SFTP_NO_SUCH_FILE))
        return true;
    if (client->traits.keeps == KEEPS_NOTHING) {
        sftp_job_finish(job, -ENOTSUP);
        return false;
    }
    g_autofree char *folder = sftp_path_parent(path);
    g_autofree char *scratch = sftp_path_scratch(folder);
    struct job *trial = sftp_job_new(client, sizeof *trial, begin, scratch);
    trial->ended = ended;
    sftp_job_submit(trial);
    sftp_job_await(job, trial, again);
    return false;
}

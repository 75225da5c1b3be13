/* Listing a folder: one round to open it, then rounds of many READDIRs until one finds the end. */
#include "backends/sftp/operations.h"
#include "backends/sftp/requests.h"
#include "backends/sftp/room.h"
#include "base/log.h"

/* OpenSSH answers with 100 entries, which take about this much of a folder's size. */
#define FOLDER_BYTES_PER_REPLY 2000
#define FIRST_BATCH 3
#define BATCH_GROWTH 4
#define LARGEST_BATCH 256
#define LARGEST_BATCH_OF_STRANGER 8

struct listing {
    struct job job;
    bool checks_empty;
    struct entries entries;
    struct answer *batch;
    size_t batch_size;
};

static void ended(struct job *job)
{
    sftp_entries_refund(&((struct listing *)job)->entries);
}

static void clear(struct job *job)
{
    struct listing *listing = (struct listing *)job;
    sftp_entries_clear(&listing->entries);
    g_free(listing->batch);
}

static void conclude(struct listing *listing, const struct answer *last)
{
    struct job *job = &listing->job;
    const struct entries *entries = &listing->entries;
    const char *server = job->client->settings.name;
    sftp_connection_release(job->connection, job->change.handle, job->lane);
    if (entries->refused > 0)
        log_warning("%s lists %u entries in '%s' whose names no file can have; they are left out",
                    server, entries->refused, job->path);
    if (entries->overflowed) {
        log_warning("%s lists more entries in '%s' than fit in memory; split the folder", server,
                    job->path);
        sftp_job_finish(job, -EOVERFLOW);
    } else if (listing->checks_empty && entries->list->len > 0) {
        sftp_job_finish(job, -ENOTEMPTY);
    } else if (last->status != SFTP_EOF) {
        /* A folder that could be opened is not missing, whatever the server says now. */
        sftp_job_finish(job, last->status == SFTP_PERMISSION_DENIED ? -EACCES : -EIO);
    } else {
        job->reply.entries = (const struct backend_entry *)(void *)entries->list->data;
        job->reply.entry_count = entries->list->len;
        sftp_job_succeed(job);
    }
}

static void ask_batch(struct listing *listing, uint64_t wanted);

static void batch_answered(struct job *job)
{
    struct listing *listing = (struct listing *)job;
    const struct answer *last = listing->batch;
    while (sftp_answer_ok(last) && last < listing->batch + listing->batch_size - 1)
        last++;
    if (!sftp_answer_ok(last) || listing->entries.overflowed ||
        (listing->checks_empty && listing->entries.list->len > 0))
        conclude(listing, last);
    else
        ask_batch(listing, listing->batch_size * BATCH_GROWTH);
}

static void ask_batch(struct listing *listing, uint64_t wanted)
{
    struct job *job = &listing->job;
    const struct traits *traits = &job->client->traits;
    size_t largest = traits->is_serial ? LARGEST_BATCH : LARGEST_BATCH_OF_STRANGER;
    listing->batch_size = traits->overtakes ? 1 : MIN(wanted, largest);
    g_free(listing->batch);
    listing->batch = g_new0(struct answer, listing->batch_size);
    for (size_t i = 0; i < listing->batch_size; i++) {
        listing->batch[i].entries = &listing->entries;
        sftp_ask_handle(job, &listing->batch[i], SFTP_READDIR, job->change.handle);
    }
    sftp_job_then(job, batch_answered);
}

static void begin(struct job *job);

static void refusal_explained(struct job *job)
{
    if (sftp_room_was_short(job, &job->change))
        begin(job);
    else
        sftp_job_finish(job, job->outcome);
}

static void opened(struct job *job)
{
    struct listing *listing = (struct listing *)job;
    if (!sftp_answer_ok(&job->change)) {
        bool is_missing = sftp_answer_is(&job->look, SFTP_NO_SUCH_FILE);
        sftp_job_explain(job, is_missing ? DEED_LOOK : DEED_LIST, &job->change, refusal_explained);
        return;
    }
    if (job->look.type_is_guessed)
        sftp_answer_reset(&job->look);
    uint64_t guess = listing->checks_empty ? 0 : job->look.attr.size / FOLDER_BYTES_PER_REPLY;
    ask_batch(listing, MAX(FIRST_BATCH, guess + 1));
}

static void begin(struct job *job)
{
    struct listing *listing = (struct listing *)job;
    sftp_entries_refund(&listing->entries);
    sftp_entries_clear(&listing->entries);
    if (!sftp_room_for(job, begin))
        return;
    sftp_entries_init(&listing->entries, &job->client->listing_budget);
    sftp_ask_path(job, &job->change, SFTP_OPENDIR, job->path);
    sftp_ask_path(job, &job->look, SFTP_STAT, job->path);
    sftp_job_then(job, opened);
}

struct job *sftp_list(struct client *client, const char *path, enum backend_lane lane)
{
    struct job *job = sftp_job_new(client, sizeof(struct listing), begin, path);
    job->lane = lane;
    job->ended = ended;
    job->clear = clear;
    sftp_job_submit(job);
    return job;
}

struct job *sftp_check_empty(struct client *client, const char *path)
{
    struct job *job = sftp_list(client, path, BACKEND_PROMPT);
    ((struct listing *)job)->checks_empty = true;
    return job;
}

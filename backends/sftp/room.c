#include "backends/sftp/room.h"

#include "backends/sftp/turns.h"
#include "base/clock.h"

/* A limit that was guessed from a failure may be wrong, so it is put to the test this often. */
#define LEARNT_SECONDS 30
#define MAX_CRAMPED_TRIES 8

static unsigned free_room(const struct connection *connection)
{
    unsigned limit = connection->client->traits.max_handles;
    if (connection->learnt_handles > 0 && clock_now() < connection->learnt_until)
        limit = MIN(limit, connection->learnt_handles);
    unsigned taken = connection->handles + connection->opening;
    return limit > taken ? limit - taken : 0;
}

bool sftp_room_for(struct job *job, job_step *again)
{
    GQueue *cramped = &job->connection->cramped;
    if (free_room(job->connection) > 0)
        return true;
    job->next = again;
    GList *behind = job->lane == BACKEND_PROMPT ? cramped->head : NULL;
    while (behind && ((struct job *)behind->data)->lane == BACKEND_PROMPT)
        behind = behind->next;
    g_queue_insert_before(cramped, behind, job);
    return false;
}

bool sftp_room_is_ample(const struct connection *connection)
{
    return free_room(connection) > 1;
}

bool sftp_room_was_short(struct job *job, const struct answer *refused)
{
    struct connection *connection = job->connection;
    unsigned others = refused->handles_out;
    if ((job->outcome != -EIO && job->outcome != -EMFILE) || refused->status != SFTP_FAILURE)
        return false;
    if (others == 0 || others < job->handles_at_failure ||
        job->cramped_tries == MAX_CRAMPED_TRIES) {
        /* It failed with fewer too, so their number was not the cause. */
        if (connection->learnt_handles == job->handles_at_failure)
            connection->learnt_handles = 0;
        return false;
    }
    job->handles_at_failure = others;
    job->cramped_tries++;
    connection->learnt_handles = others;
    connection->learnt_until = clock_now() + LEARNT_SECONDS;
    return true;
}

/* Finds the file that can best do without its handle. Returns false if one is about to be free. */
static bool choose_victim(const struct connection *connection, struct file **victim)
{
    unsigned holders = 0;
    *victim = NULL;
    for (GList *link = connection->client->files.head; link; link = link->next) {
        struct file *file = link->data;
        if (file->handles[connection->index].state != HANDLE_OPEN)
            continue;
        if (file->yields || file->is_closing || file->borrowers > 0)
            return false;
        holders++;
        if (file->is_gone)
            continue;
        if (!*victim || (sftp_file_writes(*victim) && !sftp_file_writes(file)))
            *victim = file;
    }
    /* Any other handle belongs to a job, such as a listing, that will close it. */
    return holders >= connection->handles;
}

bool sftp_room_share(struct connection *connection)
{
    if (!connection->cramped.head)
        return false;
    if (free_room(connection) > 0) {
        struct job *job = g_queue_pop_head(&connection->cramped);
        job->next(job);
        return true;
    }
    struct file *victim;
    if (connection->opening > 0 || connection->closing > 0)
        return false;
    if (sftp_turns_cancel_copies(connection->client))
        return true;
    if (!choose_victim(connection, &victim))
        return false;
    if (victim) {
        victim->yields = true;
        sftp_file_stir(victim);
    } else {
        struct job *job = g_queue_pop_head(&connection->cramped);
        sftp_job_finish(job, job->cramped_tries > 0 ? job->outcome : -EMFILE);
    }
    return true;
}

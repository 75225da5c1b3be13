#include "backends/sftp/job.h"

#include "backends/sftp/file.h"
#include "backends/sftp/requests.h"

void *sftp_job_new(struct client *client, size_t size, job_step *begin, const char *path)
{
    struct job *job = g_malloc0(size);
    job->link.data = job;
    job->client = client;
    job->begin = begin;
    job->path = g_strdup(path);
    return job;
}

static void forget_evidence(struct job *job)
{
    g_clear_pointer(&job->evidence, g_free);
}

static void free_job(struct job *job)
{
    if (job->clear)
        job->clear(job);
    sftp_answer_reset(&job->change);
    sftp_answer_reset(&job->look);
    sftp_answer_reset(&job->prior);
    forget_evidence(job);
    g_free(job->path);
    g_free(job->source);
    g_free(job);
}

void sftp_job_submit(struct job *job)
{
    g_queue_push_tail_link(&job->client->waiting, &job->link);
}

void sftp_job_start(struct job *job, struct connection *connection)
{
    job->state = JOB_RUNNING;
    job->connection = connection;
    job->was_heard = false;
    job->reply.sent_at = 0;
    g_queue_push_tail_link(&connection->jobs, &job->link);
    job->begin(job);
}

static void leave_connection(struct job *job, enum job_state state)
{
    if (job->state == JOB_RUNNING)
        g_queue_unlink(&job->connection->jobs, &job->link);
    job->state = state;
}

void sftp_job_postpone(struct job *job)
{
    leave_connection(job, JOB_WAITING);
    if (job->file)
        sftp_file_rewind(job->file);
    else
        g_queue_push_head_link(&job->client->waiting, &job->link);
}

struct request *sftp_job_ask(struct job *job, struct answer *answer, uint8_t type,
                             enum expect expect)
{
    struct request *request = sftp_request_new(job->connection, type, expect);
    request->job = job;
    request->lane = job->lane;
    request->answer = answer;
    request->is_fenced = job->fence_next && job->unanswered > 0;
    job->fence_next = false;
    if (answer)
        sftp_answer_reset(answer);
    if (request->is_fenced || job->held.head) {
        g_queue_push_tail_link(&job->held, &request->link);
    } else {
        job->unanswered++;
        sftp_connection_send(job->connection, request);
    }
    return request;
}

void sftp_job_fence(struct job *job)
{
    job->fence_next |= job->client->traits.overtakes;
}

void sftp_job_fence_data(struct job *job)
{
    job->fence_next |= !sftp_keeps_order(job->client);
}

void sftp_job_then(struct job *job, job_step *next)
{
    job->next = next;
    if (job->unanswered == 0)
        next(job);
}

void sftp_job_sent(struct job *job, const struct request *request)
{
    job->was_sent = true;
    if (job->reply.sent_at == 0)
        job->reply.sent_at = request->sent_at;
    if (request->answer)
        request->answer->state = ANSWER_SENT;
}

static void lift_fence(struct job *job)
{
    do {
        job->unanswered++;
        sftp_connection_send(job->connection, g_queue_pop_head_link(&job->held)->data);
    } while (job->held.head && !((struct request *)job->held.head->data)->is_fenced);
}

void sftp_job_answered(struct job *job, double turn_at, double now)
{
    if (!job->was_heard)
        job->reply.turn_at = turn_at;
    job->was_heard = true;
    job->reply.answered_at = now;
    if (--job->unanswered > 0)
        return;
    if (job->held.head)
        lift_fence(job);
    else
        job->next(job);
}

void sftp_job_interrupt(struct job *job)
{
    while (job->held.head)
        sftp_request_free(g_queue_pop_head_link(&job->held)->data);
    job->unanswered = 0;
    job->fence_next = false;
    if (job->doom)
        sftp_job_finish(job, job->doom);
    else if (job->bound)
        sftp_job_finish(job, -EAGAIN);
    else
        sftp_job_postpone(job);
}

void sftp_job_await(struct job *job, struct job *child, job_step *next)
{
    leave_connection(job, JOB_SUSPENDED);
    job->begin = next;
    child->parent = job;
}

void sftp_job_finish(struct job *job, int error)
{
    if (job->state == JOB_RUNNING && !job->bound && !error)
        job->connection->has_served = true;
    leave_connection(job, JOB_FINISHED);
    job->reply.error = error;
    if (job->ended)
        job->ended(job);
    if (job->file)
        sftp_file_stir(job->file);
    else
        sftp_job_retire(job);
}

void sftp_job_succeed(struct job *job)
{
    if (sftp_answer_ok(&job->look))
        job->reply.attr = job->look.attr;
    sftp_job_finish(job, 0);
}

static void weigh_evidence(struct job *job)
{
    job->outcome = sftp_error_of(&job->failure, job->evidence);
    job->explained(job);
}

static void ask_evidence(struct job *job, const char *path, struct answer *look,
                         struct answer *space)
{
    sftp_ask_path(job, look, SFTP_LSTAT, path);
    if (sftp_offers(job->client, SFTP_STATVFS)) {
        g_autofree char *folder = sftp_path_parent(path);
        sftp_ask_space(job, space, folder);
    }
}

void sftp_job_explain(struct job *job, enum deed deed, const struct answer *answer, job_step *next)
{
    if (job->file) {
        g_free(job->path);
        job->path = g_strdup(job->file->path);
    }
    job->failure = (struct failure){deed, answer, job->path, job->source};
    job->explained = next;
    forget_evidence(job);
    if (sftp_error_needs_evidence(&job->failure)) {
        struct evidence *evidence = job->evidence = g_new0(struct evidence, 1);
        ask_evidence(job, job->path, &evidence->path, &evidence->path_space);
        if (job->source)
            ask_evidence(job, job->source, &evidence->source, &evidence->source_space);
    }
    sftp_job_then(job, weigh_evidence);
}

static void finish_with_outcome(struct job *job)
{
    sftp_job_finish(job, job->outcome);
}

void sftp_job_fail(struct job *job, enum deed deed, const struct answer *answer)
{
    sftp_job_explain(job, deed, answer, finish_with_outcome);
}

void sftp_job_retire(struct job *job)
{
    if (job->parent) {
        job->parent->outcome = job->reply.error;
        sftp_job_postpone(job->parent);
    }
    if (!job->done.call) {
        free_job(job);
        return;
    }
    if (job->reply.error)
        job->reply = (struct backend_reply){
            .error = job->reply.error,
            .sent_at = job->reply.sent_at,
            .answered_at = job->reply.answered_at,
            .turn_at = job->reply.turn_at,
        };
    g_queue_push_tail_link(&job->client->finished, &job->link);
}

void sftp_job_deliver(struct job *job)
{
    job->done.call(job->done.context, &job->reply);
    free_job(job);
}

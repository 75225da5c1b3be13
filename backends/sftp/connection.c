#include "backends/sftp/connection.h"

#include "backends/sftp/client.h"
#include "backends/sftp/job.h"
#include "backends/sftp/link.h"
#include "backends/sftp/turns.h"
#include "base/clock.h"

#include <math.h>
#include <sys/eventfd.h>

/* What OpenSSH, as server or as client, lets a channel have in flight. */
#define SSH_WINDOW (2U << 20)
/* A rate is judged over this many round trips, and no less than this many seconds. */
#define METER_ROUND_TRIPS 4
#define METER_SECONDS 0.2

static bool opens(uint8_t type)
{
    return type == SFTP_OPEN || type == SFTP_OPENDIR;
}

struct request *sftp_request_new(struct connection *connection, uint8_t type, enum expect expect)
{
    struct request *request = g_new0(struct request, 1);
    request->link.data = request;
    request->id = connection->next_id++;
    request->type = type;
    request->expect = expect;
    request->fields = g_byte_array_sized_new(128);
    connection->opening += opens(type);
    connection->closing += type == SFTP_CLOSE;
    return request;
}

void sftp_request_free(struct request *request)
{
    g_byte_array_unref(request->fields);
    g_free(request);
}

static void wake(struct connection *connection)
{
    if (connection->is_asleep)
        eventfd_write(connection->wake_fd, 1);
    connection->is_asleep = false;
}

void sftp_connection_send(struct connection *connection, struct request *request)
{
    if (!sftp_connection_is_owed(connection))
        connection->owed_since = clock_now();
    g_queue_push_tail_link(&connection->unsent[request->lane], &request->link);
    wake(connection);
}

void sftp_connection_release(struct connection *connection, GBytes *handle, enum backend_lane lane)
{
    struct request *request = sftp_request_new(connection, SFTP_CLOSE, EXPECT_STATUS);
    request->lane = lane;
    sftp_put_string(request->fields, g_bytes_get_data(handle, NULL), g_bytes_get_size(handle));
    sftp_connection_send(connection, request);
}

static void encode(const struct request *request, GByteArray *output)
{
    size_t length =
        sizeof request->type + sizeof request->id + request->fields->len + request->payload_length;
    sftp_put_u32(output, (uint32_t)length);
    sftp_put_u8(output, request->type);
    sftp_put_u32(output, request->id);
    g_byte_array_append(output, request->fields->data, request->fields->len);
    if (request->payload_length > 0)
        g_byte_array_append(output, request->payload, (unsigned)request->payload_length);
}

void sftp_connection_stage(struct connection *connection, GByteArray *output, size_t enough)
{
    double now = clock_now();
    for (size_t lane = 0; lane < G_N_ELEMENTS(connection->unsent); lane++) {
        while (output->len < enough && connection->unsent[lane].head) {
            struct request *request = g_queue_pop_head_link(&connection->unsent[lane])->data;
            encode(request, output);
            request->sent_at = now;
            g_queue_push_tail_link(&connection->sent, &request->link);
            if (request->job)
                sftp_job_sent(request->job, request);
            if (connection->state == CONNECTION_READY && request->type != SFTP_REALPATH)
                connection->client->requests++;
        }
    }
}

/* Asks for another connection if this one moves just about one window in each round trip. */
static void meter(struct connection *connection, const struct request *request, double now)
{
    double took = now - request->sent_at;
    if (took > 0 && (connection->round_trip == 0 || took < connection->round_trip))
        connection->round_trip = took;
    connection->load -= request->weight;
    connection->metered += request->weight;

    double elapsed = now - connection->meter_since;
    if (elapsed < fmax(METER_ROUND_TRIPS * connection->round_trip, METER_SECONDS))
        return;
    double windows = (double)connection->metered / elapsed * connection->round_trip / SSH_WINDOW;
    if (windows > 0.6 && windows < 1.2)
        sftp_link_widen(connection->client);
    connection->meter_since = now;
    connection->metered = 0;
}

static struct request *find_sent(const struct connection *connection, uint32_t id)
{
    for (GList *link = connection->sent.head; link; link = link->next) {
        struct request *request = link->data;
        if (request->id == id)
            return request;
    }
    return NULL;
}

static void note_overtaking(struct connection *connection, const struct request *request,
                            double now)
{
    struct request *oldest = sftp_connection_oldest(connection);
    if (oldest == request)
        return;
    connection->client->traits.overtakes = true;
    if (oldest->overtaken_at == 0)
        oldest->overtaken_at = now;
}

static void count_handles(struct connection *connection, const struct request *request,
                          struct answer *answer)
{
    answer->handles_out = connection->handles;
    if (opens(request->type)) {
        connection->opening--;
        connection->handles += sftp_answer_ok(answer);
    } else if (request->type == SFTP_CLOSE) {
        connection->closing--;
        connection->handles--;
    }
}

int sftp_connection_receive(struct connection *connection, struct wire packet, double now)
{
    uint8_t type = sftp_get_u8(&packet);
    struct request *request = find_sent(connection, sftp_get_u32(&packet));
    if (!request || packet.bad)
        return -EPROTO;

    struct answer unwanted = {0};
    struct answer *answer = request->answer ? request->answer : &unwanted;
    int error = sftp_answer_decode(answer, request->expect, type, &packet);
    if (!error)
        count_handles(connection, request, answer);
    if (request->proves && sftp_answer_ok(answer))
        sftp_answer_make_link(request->proves, answer->name);
    sftp_answer_reset(&unwanted);
    if (error)
        return error;

    note_overtaking(connection, request, now);
    meter(connection, request, now);
    struct job *job = request->job;
    g_queue_unlink(&connection->sent, &request->link);
    sftp_request_free(request);
    double turn_at = connection->replied_at;
    connection->replied_at = now;
    if (job)
        sftp_job_answered(job, turn_at, now);
    return 0;
}

bool sftp_connection_is_owed(const struct connection *connection)
{
    return connection->state == CONNECTION_GREETING || connection->sent.head ||
           connection->unsent[BACKEND_PROMPT].head || connection->unsent[BACKEND_BULK].head;
}

struct request *sftp_connection_oldest(const struct connection *connection)
{
    return connection->sent.head ? connection->sent.head->data : NULL;
}

static void free_requests(GQueue *requests)
{
    while (requests->head)
        sftp_request_free(g_queue_pop_head_link(requests)->data);
}

void sftp_connection_drop(struct connection *connection)
{
    if (connection->state == CONNECTION_CLOSED)
        return;
    connection->state = CONNECTION_CLOSED;
    free_requests(&connection->sent);
    free_requests(&connection->unsent[BACKEND_PROMPT]);
    free_requests(&connection->unsent[BACKEND_BULK]);
    g_queue_clear(&connection->cramped);
    connection->handles = connection->opening = connection->closing = 0;
    connection->load = connection->metered = 0;
    connection->round_trip = connection->replied_at = 0;

    /* From the back, since each goes to the front of the queue in which it waits. */
    while (connection->jobs.tail)
        sftp_job_interrupt(connection->jobs.tail->data);
    sftp_turns_forget(connection);
    wake(connection);
}

#include "tests/rig/relay/link.h"

#include <errno.h>
#include <math.h>
#include <sys/socket.h>

/* A parcel is the wire's work for this long: short beside a delay, long beside a system call. */
#define PARCEL_SECONDS 0.002
#define PARCEL_MIN 1500.0
#define PARCEL_MAX (256.0 * 1024)

/* Stands for TCP's window. It is six times what 1 Gbit/s holds in 40 ms. */
#define HELD_MAX (32U << 20)

struct parcel {
    double arrives_at;
    size_t length; /* 0 marks the end of the stream */
    size_t written;
    char bytes[];
};

double flow_takes_at(const struct flow *flow)
{
    if (flow->drained || flow->held >= HELD_MAX)
        return INFINITY;
    return MAX(flow->opens_at, flow->link->busy_until - flow->link->queue);
}

double flow_arrives_at(const struct flow *flow)
{
    if (!flow->parcels.head)
        return INFINITY;
    const struct parcel *first = flow->parcels.head->data;
    return first->arrives_at;
}

void flow_take(struct flow *flow, double now)
{
    struct link *link = flow->link;
    double room = link->rate > 0 ? link->rate * PARCEL_SECONDS : PARCEL_MAX;
    size_t capacity = (size_t)CLAMP(room, PARCEL_MIN, PARCEL_MAX);

    struct parcel *parcel = g_malloc(sizeof *parcel + capacity);
    ssize_t got = recv(flow->from, parcel->bytes, capacity, 0);
    if (got < 0 && errno == EAGAIN) {
        g_free(parcel);
        return;
    }

    size_t length = (size_t)MAX(got, 0);
    link->busy_until = MAX(link->busy_until, now);
    if (link->rate > 0)
        link->busy_until += (double)length / link->rate;

    parcel = g_realloc(parcel, sizeof *parcel + length);
    parcel->arrives_at = link->busy_until + link->delay;
    parcel->length = length;
    parcel->written = 0;
    g_queue_push_tail(&flow->parcels, parcel);
    flow->held += length;
    flow->drained = length == 0;
}

/* Returns whether the parcel is done with. */
static bool write_parcel(struct flow *flow, struct parcel *parcel)
{
    struct link *link = flow->link;
    if (parcel->length == 0) {
        shutdown(flow->to, SHUT_WR);
        flow->ended = true;
        return true;
    }

    size_t wanted = MIN(parcel->length - parcel->written, link->cut_at - link->delivered);
    ssize_t sent = send(flow->to, parcel->bytes + parcel->written, wanted, MSG_NOSIGNAL);
    if (sent < 0)
        return errno != EAGAIN; /* the receiver is gone, as the opposite flow will report */
    parcel->written += (size_t)sent;
    link->delivered += (size_t)sent;
    return parcel->written == parcel->length;
}

void flow_deliver(struct flow *flow, double now)
{
    while (flow_arrives_at(flow) <= now) {
        struct parcel *parcel = g_queue_peek_head(&flow->parcels);
        if (!write_parcel(flow, parcel))
            return;
        flow->held -= parcel->length;
        g_free(g_queue_pop_head(&flow->parcels));
    }
}

void flow_clear(struct flow *flow)
{
    g_queue_clear_full(&flow->parcels, g_free);
}

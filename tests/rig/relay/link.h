/*
 * One direction of a simulated link, and the bytes of one connection that are crossing it.
 *
 * Bytes wait in a bounded queue, go onto the wire at its rate, and arrive after its delay. All
 * connections share the queue and the wire. Where a router would drop a packet, the link stops
 * reading, so the sender slows down as TCP would, but nothing has to be sent again.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct link {
    double delay;      /* seconds, one way */
    double rate;       /* bytes a second, or 0 for no limit */
    double queue;      /* seconds of sending that may wait for the wire */
    double busy_until; /* when the wire will have sent all that it has taken */
    uint64_t delivered;
    uint64_t cut_at; /* `delivered` never passes this; UINT64_MAX for no limit */
};

struct flow {
    struct link *link;
    int from, to;
    double opens_at; /* when TCP's handshake would let the first byte leave */
    GQueue parcels;
    size_t held;  /* bytes in the parcels */
    bool drained; /* `from` has ended */
    bool ended;   /* and `to` has been told so */
};

/* The earliest time at which flow_take() may be called, or INFINITY. */
double flow_takes_at(const struct flow *flow);

/* When the next bytes are due at the far end, or INFINITY. */
double flow_arrives_at(const struct flow *flow);

/* Moves what `from` has ready onto the link. */
void flow_take(struct flow *flow, double now);

/* Writes what is due, as far as `to` takes it. */
void flow_deliver(struct flow *flow, double now);

void flow_clear(struct flow *flow);

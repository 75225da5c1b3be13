/*
 * The meter fits a latency and a bandwidth to the backend's replies. From them it prices files that
 * were not timed, and sizes what should be in flight. It is plain data, with no lock.
 */
#pragma once

#include "backends/backend.h"

#define METER_TRIPS 32

struct meter {
    double trips[METER_TRIPS]; /* the latest round trips */
    unsigned trip_count;
    double latency; /* 0 before the first */
    double bytes;   /* recent data, and the time it took on the wire; both fade */
    double seconds;
    double data_at; /* when the latest of it came */
};

/* Takes in the reply to an operation that needs one round trip and carries no data. */
void meter_note_trip(struct meter *meter, const struct backend_reply *reply);

/* Takes in a reply for `length` bytes of data, and returns its meter_own_time(). */
double meter_note_data(struct meter *meter, const struct backend_reply *reply, size_t length);

/* How much longer than a round trip a reply took, less its wait behind our other replies. */
double meter_own_time(const struct meter *meter, const struct backend_reply *reply);

/* Bytes a second. Before anything was measured, that of a modest link. */
double meter_bandwidth(const struct meter *meter);
bool meter_knows_bandwidth(const struct meter *meter);

/* Seconds to open and read an ordinary file of this size. */
double meter_predict(const struct meter *meter, uint64_t size);

/*
 * What to believe of a fetch that took `measured` seconds. `earlier` is what was believed of the
 * same file before, or 0. A surprise counts half until it is repeated.
 */
double meter_damp(const struct meter *meter, uint64_t size, double measured, double earlier);

/* Bytes to keep in flight: enough to fill the link, and few enough to keep its queue short. */
uint64_t meter_window(const struct meter *meter);

/* The same without its floor, which on a slow link is a queue that others would wait behind. */
uint64_t meter_narrow_window(const struct meter *meter);

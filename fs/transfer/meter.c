#include "fs/transfer/meter.h"

#include <math.h>

#define MIB (1024.0 * 1024.0)
#define ASSUMED_BANDWIDTH (10 * MIB)
/* Less data than this is over too soon to be timed. */
#define LEAST_TIMED_BYTES 16384
/* The estimate of bandwidth follows about this many seconds of transfer. */
#define MEMORY_SECONDS 1.0
/* A piece that took more than this many times what was expected counts as if it had not. */
#define OUTLIER 4.0
/* What scheduling alone may add to a reply. */
#define JITTER_SECONDS 0.002
/* A whole fetch may take this many times its prediction without being a surprise. */
#define SURPRISE 2.0

/* The window covers one and a half round trips, and the time that our own threads may lag. */
#define WINDOW_TRIPS 1.5
#define WINDOW_SLACK_SECONDS 0.015
#define LEAST_WINDOW (MIB / 4)
#define MOST_WINDOW (24 * MIB)

/* Delay is only ever added to a round trip, so a low rank among them is nearest the truth. */
static double lower_quartile(const double *trips, unsigned count)
{
    double sorted[METER_TRIPS] = {0};
    for (unsigned i = 0; i < count; i++) {
        unsigned at = i;
        for (; at > 0 && sorted[at - 1] > trips[i]; at--)
            sorted[at] = sorted[at - 1];
        sorted[at] = trips[i];
    }
    return sorted[(count - 1) / 4];
}

void meter_note_trip(struct meter *meter, const struct backend_reply *reply)
{
    bool timed = reply->sent_at > 0 && reply->answered_at > reply->sent_at;
    bool queued = reply->turn_at > reply->sent_at;
    double trip = reply->answered_at - reply->sent_at;
    if (!timed || backend_is_outage(reply->error) ||
        (queued && meter->trip_count > 0 && trip > meter->latency))
        return;
    meter->trips[meter->trip_count++ % METER_TRIPS] = trip;
    meter->latency = lower_quartile(meter->trips, MIN(meter->trip_count, METER_TRIPS));
}

double meter_own_time(const struct meter *meter, const struct backend_reply *reply)
{
    return fmax(reply->answered_at - fmax(reply->sent_at + meter->latency, reply->turn_at), 0);
}

double meter_note_data(struct meter *meter, const struct backend_reply *reply, size_t length)
{
    double own = meter_own_time(meter, reply);
    if (length < LEAST_TIMED_BYTES)
        return own;
    double expected = (double)length / meter_bandwidth(meter);
    /* Connections share the link, so time in which another had it is not counted twice. */
    double alone = fmin(own, fmax(reply->answered_at - meter->data_at, 0));
    meter->data_at = fmax(meter->data_at, reply->answered_at);
    double counted = fmin(alone, OUTLIER * expected + JITTER_SECONDS);
    double kept = exp(-counted / MEMORY_SECONDS);
    meter->bytes = meter->bytes * kept + (double)length;
    meter->seconds = meter->seconds * kept + counted;
    return own;
}

bool meter_knows_bandwidth(const struct meter *meter)
{
    return meter->seconds > 0;
}

double meter_bandwidth(const struct meter *meter)
{
    /* The assumption weighs as much as one short piece, so a first lucky one cannot run away. */
    return (meter->bytes + LEAST_TIMED_BYTES) /
           (meter->seconds + LEAST_TIMED_BYTES / ASSUMED_BANDWIDTH);
}

double meter_predict(const struct meter *meter, uint64_t size)
{
    return 2 * meter->latency + (double)size / meter_bandwidth(meter);
}

double meter_damp(const struct meter *meter, uint64_t size, double measured, double earlier)
{
    double plausible = fmax(SURPRISE * meter_predict(meter, size), earlier);
    if (measured > plausible)
        return (measured + plausible) / 2;
    return earlier > 0 ? (measured + earlier) / 2 : measured;
}

uint64_t meter_narrow_window(const struct meter *meter)
{
    double bytes = meter_bandwidth(meter) * (WINDOW_TRIPS * meter->latency + WINDOW_SLACK_SECONDS);
    return (uint64_t)fmin(fmax(bytes, 1), MOST_WINDOW);
}

uint64_t meter_window(const struct meter *meter)
{
    return MAX(meter_narrow_window(meter), (uint64_t)LEAST_WINDOW);
}

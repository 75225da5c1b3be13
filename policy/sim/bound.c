#include "policy/sim/bound.h"

#include <stdlib.h>

struct interval {
    double saving_per_space;
    uint32_t start; /* the index of a request that has a next */
};

struct bound {
    const struct trace *trace;
    struct tally first_requests;
    struct interval *intervals; /* best first */
    size_t count;
};

static double space_of(const struct trace *trace, size_t start)
{
    const struct trace_request *request = &trace->requests[start];
    return (double)trace_size(trace, request) * (double)(request->next - start);
}

static int compare_intervals(const void *a, const void *b)
{
    const struct interval *first = a;
    const struct interval *second = b;
    if (first->saving_per_space != second->saving_per_space)
        return first->saving_per_space > second->saving_per_space ? -1 : 1;
    return (first->start > second->start) - (first->start < second->start);
}

struct bound *bound_new(const struct trace *trace)
{
    struct bound *bound = g_new0(struct bound, 1);
    bound->trace = trace;
    bound->intervals = g_new(struct interval, trace->length - trace->file_count + 1);
    for (size_t i = 0; i < trace->length; i++) {
        const struct trace_request *request = &trace->requests[i];
        if (request->file == bound->first_requests.misses)
            tally_add(&bound->first_requests, 1, request->bytes, request->cost);
        if (request->next != TRACE_NEVER) {
            double saving = trace->requests[request->next].cost;
            bound->intervals[bound->count++] =
                (struct interval){saving / space_of(trace, i), (uint32_t)i};
        }
    }
    qsort(bound->intervals, bound->count, sizeof(struct interval), compare_intervals);
    return bound;
}

void bound_free(struct bound *bound)
{
    if (!bound)
        return;
    g_free(bound->intervals);
    g_free(bound);
}

struct tally bound_at(const struct bound *bound, uint64_t cache_size)
{
    const struct trace *trace = bound->trace;
    struct tally tally = bound->first_requests;
    double left = (double)cache_size * (double)trace->length;
    for (size_t i = 0; i < bound->count; i++) {
        const struct trace_request *request = &trace->requests[bound->intervals[i].start];
        double space = space_of(trace, bound->intervals[i].start);
        double kept = MIN(left, space);
        left -= kept;
        if (kept < space)
            tally_add(&tally, 1, request->bytes,
                      trace->requests[request->next].cost * (1 - kept / space));
    }
    return tally;
}

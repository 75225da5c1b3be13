#include "policy/sim/trace.h"

#include "policy/keymap.h"
#include "policy/random.h"

#include <errno.h>

#define FIRST_CAPACITY 1024

struct trace *trace_new(void)
{
    return g_new0(struct trace, 1);
}

void trace_free(struct trace *trace)
{
    if (!trace)
        return;
    g_free(trace->requests);
    g_free(trace);
}

static int grow(struct trace *trace)
{
    if (trace->capacity == TRACE_MAX_REQUESTS)
        return -EFBIG;
    size_t capacity = CLAMP(2 * trace->capacity, FIRST_CAPACITY, TRACE_MAX_REQUESTS);
    struct trace_request *requests = g_try_renew(struct trace_request, trace->requests, capacity);
    if (!requests)
        return -ENOMEM;
    trace->requests = requests;
    trace->capacity = capacity;
    return 0;
}

int trace_add(struct trace *trace, uint64_t key, uint64_t bytes, double cost)
{
    int error = trace->length == trace->capacity ? grow(trace) : 0;
    if (error)
        return error;

    trace->requests[trace->length++] =
        (struct trace_request){.bytes = bytes, .cost = cost, .identity = random_mix(key) + bytes};
    return 0;
}

/* A pass of its own, because it can then look ahead. */
static void number_files(struct trace *trace)
{
    struct keymap numbers = {0}; /* counted from 1, since a value cannot be NULL */
    for (size_t i = 0; i < trace->length; i++) {
        struct trace_request *request = &trace->requests[i];
        if (i + KEYMAP_LOOKAHEAD < trace->length)
            keymap_prefetch(&numbers, request[KEYMAP_LOOKAHEAD].identity);
        size_t number = GPOINTER_TO_SIZE(keymap_find(&numbers, request->identity));
        if (!number) {
            number = ++trace->file_count;
            keymap_add(&numbers, request->identity, GSIZE_TO_POINTER(number));
        }
        request->file = (uint32_t)(number - 1);
    }
    keymap_clear(&numbers);
}

void trace_finish(struct trace *trace)
{
    number_files(trace);
    g_autofree uint32_t *following = g_new0(uint32_t, trace->file_count + 1); /* 0 for none */
    for (size_t i = trace->length; i-- > 0;) {
        struct trace_request *request = &trace->requests[i];
        request->next = following[request->file] ? following[request->file] : TRACE_NEVER;
        following[request->file] = (uint32_t)i;
    }
}

void trace_price(struct trace *trace, double latency, double seconds_per_byte)
{
    for (size_t i = 0; i < trace->length; i++)
        trace->requests[i].cost = latency + (double)trace->requests[i].bytes * seconds_per_byte;
}

uint64_t trace_footprint(const struct trace *trace)
{
    uint64_t footprint = 0;
    for (size_t i = 0; i < trace->length; i++) {
        if (trace->requests[i].next == TRACE_NEVER)
            footprint = MIN(INT64_MAX, footprint + trace_size(trace, &trace->requests[i]));
    }
    return footprint;
}

double trace_total_cost(const struct trace *trace)
{
    double total = 0;
    for (size_t i = 0; i < trace->length; i++)
        total += trace->requests[i].cost;
    return total;
}

double trace_least_cost(const struct trace *trace)
{
    double least = 0;
    for (size_t i = 0; i < trace->length; i++) {
        double cost = trace->requests[i].cost;
        if (cost > 0 && (least == 0 || cost < least))
            least = cost;
    }
    return least;
}

bool trace_has_equal_sizes(const struct trace *trace)
{
    for (size_t i = 1; i < trace->length; i++) {
        if (trace_size(trace, &trace->requests[i]) != trace_size(trace, &trace->requests[0]))
            return false;
    }
    return true;
}

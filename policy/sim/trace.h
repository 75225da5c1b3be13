/* A sequence of requests, held in memory for replay. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* At 24 bytes for each, 1.2 GB. */
#define TRACE_MAX_REQUESTS 50000000

#define TRACE_NEVER UINT32_MAX

struct trace_request {
    uint64_t bytes;
    double cost;
    union {
        uint64_t identity; /* until trace_finish() */
        struct {
            uint32_t file; /* from 0, in the order of first appearance */
            uint32_t next; /* the index of the next request for this file, or TRACE_NEVER */
        };
    };
};

/* Read the fields freely. */
typedef struct trace {
    struct trace_request *requests;
    size_t length;
    size_t file_count;
    bool has_costs;   /* it was read from a file with a cost column */
    bool ignore_size; /* each file takes one unit of the cache; the caller may set this */
    size_t capacity;
} request_trace;

struct trace *trace_new(void);
void trace_free(struct trace *trace);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(request_trace, trace_free)

/* A key that comes back with other `bytes` is another file. Gives -EFBIG or -ENOMEM. */
int trace_add(struct trace *trace, uint64_t key, uint64_t bytes, double cost);

/* To be called once, after the last trace_add() and before any other use. */
void trace_finish(struct trace *trace);

/* The room that the file takes in a cache. An empty file takes one byte. */
static inline uint64_t trace_size(const struct trace *trace, const struct trace_request *request)
{
    return trace->ignore_size || request->bytes == 0 ? 1 : request->bytes;
}

/* Sets every cost to `latency` + bytes * `seconds_per_byte`. */
void trace_price(struct trace *trace, double latency, double seconds_per_byte);

/* The room that all files take together, up to INT64_MAX. */
uint64_t trace_footprint(const struct trace *trace);

/* The cost of having no cache. */
double trace_total_cost(const struct trace *trace);

/* The least cost above 0, or 0. */
double trace_least_cost(const struct trace *trace);

bool trace_has_equal_sizes(const struct trace *trace);

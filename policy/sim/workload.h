/*
 * Made-up request sequences: everyday patterns, and the adversaries of the papers on paging. The
 * same settings always give the same sequence.
 *
 * To add one, write its function in workloads/, declare it in workloads/generator.h and give it a
 * row in workload.c.
 */
#pragma once

#include "policy/policy.h"

/* The generators keep a few words for each file. */
#define WORKLOAD_MAX_FILES 10000000

/* Each file draws once from a range, evenly on a logarithmic scale. */
struct workload_range {
    double least;
    double most;
};

struct workload_settings {
    uint64_t requests;
    uint64_t seed;
    struct workload_range sizes;
    struct workload_range costs;

    /* Each workload reads only some of these. */
    uint64_t files;
    uint64_t cache_size; /* k, in files: the cache at which an adversary aims */
    uint64_t depth;
    double skew;
    double epsilon;
    double alpha;
    double deviation;
    double factor;
    struct policy_choice opponent;
};

struct generator;

struct workload {
    const char *name;
    const char *summary;
    const char *reads; /* the flags of `landlordctl gen` that it alone reads, between spaces */
    void (*run)(struct generator *generator);
};

/* Ends with a row that has no name. */
extern const struct workload workload_table[];

struct workload_settings workload_defaults(void);

/* Takes any letter case, and suggests the nearest name. */
int workload_find(const char *name, const struct workload **workload, struct problem *problem);

/* Whether the workload reads the setting with this flag. */
bool workload_reads(const struct workload *workload, const char *flag);

/* Takes one request. Returns false to end the sequence early. */
typedef bool workload_sink(void *context, uint64_t key, uint64_t size, double cost);

/* Gives -EINVAL, before any request, for settings that the workload cannot use. */
int workload_generate(const struct workload *workload, const struct workload_settings *settings,
                      workload_sink *sink, void *context, struct problem *problem);

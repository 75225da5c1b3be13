/* What the flags of `landlordctl sim` ask for. */
#pragma once

#include "cli/replay/grid.h"
#include "policy/sim/loose.h"

enum pricing {
    PRICING_MEASURED,
    PRICING_UNIFORM,
    PRICING_SIZE,
    PRICING_LATENCY,
    PRICING_LINK, /* by `latency` and `bandwidth` */
};

/* One of the two is 0. */
struct planned_size {
    uint64_t size;
    double share; /* of the trace's footprint */
};

struct plan {
    const char *trace_path;
    GArray *choices; /* of struct policy_choice; empty for the default */
    GArray *sizes;   /* of struct planned_size; likewise */
    double refresh;
    uint64_t seed;

    enum pricing pricing;
    double latency;
    uint64_t bandwidth; /* 0 for no limit */
    bool ignore_size;

    bool as_json;
    bool as_csv;
    const char *chart_path; /* or NULL */
    bool loose;
    struct looseness looseness;
};

/* As flags_parse(). The plan must be cleared either way. */
bool plan_parse(struct plan *plan, int argc, char **argv, int *status);
void plan_clear(struct plan *plan);

/* Prices the trace, and sets up a grid for it. */
int plan_apply(const struct plan *plan, struct trace *trace, struct grid *grid,
               struct problem *problem);

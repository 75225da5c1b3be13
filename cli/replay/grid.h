/* One trace replayed for several policies at several cache sizes. */
#pragma once

#include "policy/model.h"
#include "policy/sim/trace.h"

struct grid {
    const struct trace *trace;
    GArray *choices;       /* of struct policy_choice */
    GArray *sizes;         /* of uint64_t */
    bool cost_is_time;     /* otherwise it has no unit */
    struct tally *tallies; /* the rest is set by grid_run() */
    double uncached_cost;
};

/* Runs the replays on all processors, with a progress bar. */
void grid_run(struct grid *grid);
void grid_clear(struct grid *grid);

const struct policy_choice *grid_choice(const struct grid *grid, guint policy);
uint64_t grid_size(const struct grid *grid, guint size);
const struct tally *grid_tally(const struct grid *grid, guint policy, guint size);

/* The index of the first policy of this kind, or -1. */
int grid_find(const struct grid *grid, const struct policy_kind *kind);

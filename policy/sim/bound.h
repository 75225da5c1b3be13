/*
 * A cost that no schedule can beat: PFOO-L (Berger, Beckmann and Harchol-Balter, 2018) with costs.
 *
 * Keeping a file from one request to its next saves its cost, and takes size x distance of the
 * cache size x requests that there are. The bound spends that space on the best savings first, as
 * if it did not matter when the space is needed.
 */
#pragma once

#include "policy/model.h"
#include "policy/sim/trace.h"

typedef struct bound cost_bound;

/* The trace must outlive the bound, unchanged. */
struct bound *bound_new(const struct trace *trace);
void bound_free(struct bound *bound);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(cost_bound, bound_free)

/* The misses and bytes are those that go with this cost, and are no bounds themselves. */
struct tally bound_at(const struct bound *bound, uint64_t cache_size);

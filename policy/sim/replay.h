/* Runs a trace through a policy. Several replays of one trace may run at once. */
#pragma once

#include "policy/model.h"
#include "policy/sim/trace.h"

#include <stdatomic.h>

/*
 * Takes any choice but `bound`, for which there is bound.h. `lfd` is optimal only if the sizes are
 * equal. Requests are added to `progress` as they are done, unless it is NULL.
 */
struct tally replay(const struct trace *trace, const struct policy_choice *choice,
                    uint64_t cache_size, _Atomic uint64_t *progress);

/* What the tests of the policies share. */
#pragma once

#include "policy/random.h"
#include "policy/sim/replay.h"
#include "policy/sim/workload.h"
#include "policy/table.h"
#include "tests/unit/unit.h"

/* Every policy that policy_new() takes for a mount. */
#define ONLINE_COUNT 10
extern const char *const online_policies[ONLINE_COUNT];

struct policy_choice choice_of(const char *name);
struct policy *policy_named(const char *name);

struct trace *trace_of_workload(const char *name, const struct workload_settings *settings);

/* One request of size and cost 1 for each character. */
struct trace *trace_of_letters(const char *letters);

struct tally tally_of(const struct trace *trace, const char *policy, uint64_t cache_size);
double misses_of(const struct trace *trace, const char *policy, uint64_t cache_size);

/* A suite of one case. `tests` ends with NULL, and so does `for_each_policy`, which may be NULL. */
Suite *suite_of(const char *name, const TTest *const *tests, const TTest *const *for_each_policy);

/* What a user can choose about the cache. */
#pragma once

#include "policy/policy.h"

/* What the policy is told that a file costs. */
enum cost_mode {
    COST_MEASURED, /* seconds for the whole file */
    COST_UNIFORM,  /* 1 */
    COST_SIZE,     /* its charged size */
    COST_LATENCY,  /* seconds to its first byte */
};

/* A budget as the user gave it. With neither field set, the cache picks one to suit its disk. */
struct budget_choice {
    bool in_bytes;
    uint64_t bytes;
    double disk_share; /* above 0 and at most 1 */
};

struct cache_settings {
    const char *folder; /* absolute; made if it is missing */
    const char *remote; /* names the remote; a folder that was made for another is refused */
    struct budget_choice budget;
    struct policy_choice policy;
    const char *trace; /* an absolute path, or NULL */
};

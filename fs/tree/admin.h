/*
 * Looking into a tree and steering its cache. Paths are relative to the top of the mount, with ""
 * for the top itself, and links in them are not followed.
 */
#pragma once

#include "base/lock.h"
#include "fs/tree/tree.h"
#include "policy/shadows.h"

struct tree_status {
    char policy[POLICY_NAME_SIZE];    /* as chosen */
    char following[POLICY_NAME_SIZE]; /* the one that evicts: it differs under `auto` */
    enum cost_mode cost;
    struct backend_state backend;
    double latency;   /* seconds for a round trip, or 0 before the first */
    double bandwidth; /* bytes a second, or 0 before it is known */

    uint64_t cache_size;
    uint64_t cache_used;
    uint64_t cache_pinned;
    uint64_t index_size;
    uint64_t copies;
    uint64_t entries; /* names that the tree knows */

    /* The journal's backlog. */
    bool writeback;
    uint64_t unsent_changes; /* files, folders and links of which the server lacks something */
    uint64_t unsent_bytes;
    double unsent_age; /* seconds since the oldest of them was made, or 0 */

    /* Counted from the mount. */
    uint64_t hits;
    uint64_t misses;
    uint64_t evictions;
    uint64_t bytes_fetched;
    uint64_t bytes_uploaded;
    uint64_t bytes_prefetched;
    uint64_t bytes_wasted; /* prefetched, and dropped before anybody opened them */
    double seconds_waited; /* by programs, for files that were not cached */
    double seconds_saved;  /* the measured costs of the hits */
};

void tree_get_status(struct tree *tree, struct tree_status *status);

/* A change that the server refuses, or a conflict with somebody else's since the mount. */
struct tree_trouble {
    char *path;
    char *kept_as; /* where our version of a conflict went, or NULL */
    char *text;    /* what happened and what to do, without the path */
    int error;     /* 0 for a conflict */
};

/* An array of at most a thousand of each kind, that frees its strings. */
GArray *tree_troubles(struct tree *tree);

enum tree_file_state {
    TREE_FILE_REMOTE,     /* only on the server */
    TREE_FILE_FETCHING,   /* a copy is being filled */
    TREE_FILE_STREAMING,  /* open, with no copy */
    TREE_FILE_PREFETCHED, /* a copy that nobody has opened yet */
    TREE_FILE_CACHED,
    TREE_FILE_WRITING,
    TREE_FILE_UNSENT, /* in the journal */
};

struct tree_file {
    char *path;
    uint32_t mode;
    enum tree_file_state state;
    bool pinned;
    bool offline; /* would be there with no link: a whole copy, a listing or a link's target */
    uint64_t size;
    uint64_t present; /* bytes of it that have arrived */
    double seconds;   /* the measured cost, or NAN */
    double cost;      /* what the policy was told, or NAN */
    double credit;    /* or NAN */
};

/* A file, or a folder's entries by name, as an array of struct tree_file that frees its paths. */
int tree_describe(struct tree *tree, const struct caller *caller, const char *path, GArray **files);

/* The same kind of array, of the files whose bytes are on their way now. */
GArray *tree_transfers(struct tree *tree);

enum tree_action {
    TREE_PIN,
    TREE_UNPIN,
    TREE_FETCH,
    TREE_EVICT,
    TREE_REFRESH,
    TREE_DISCARD,
};

struct tree_progress {
    uint64_t files_done, files_total;
    uint64_t bytes_done, bytes_total;
    uint64_t files_skipped; /* by evict, as open or pinned; by fetch, as excluded; by discard */
};

/* `report` is called on the caller's thread with no lock held: now and then, and at the end. */
struct tree_watcher {
    void (*report)(void *context, const struct tree_progress *progress);
    void *context;
};

/* Acts on files and whole folders. `paths` end with NULL. Returns once the result is on disk. */
int tree_act(struct tree *tree, const struct caller *caller, enum tree_action action,
             const char *const *paths, struct tree_watcher watcher, struct problem *problem);

/* Returns 0 once the server has every change so far. Fails if it refuses one or is out of reach. */
int tree_sync(struct tree *tree, const struct caller *caller, struct tree_watcher watcher,
              struct problem *problem);

/* Changes all of what is not NULL, or nothing. */
int tree_reconfigure(struct tree *tree, const struct policy_choice *policy,
                     const struct budget_choice *budget, struct problem *problem);

/* As shadows_report(), with every request so far counted. */
GArray *tree_compare(struct tree *tree, bool all_sizes);

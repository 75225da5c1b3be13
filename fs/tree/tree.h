/*
 * The tree is the file system as programs see it: names, attributes and open files, kept fresh
 * from a backend and served from the cache. This header makes and ends one. ops.h has what the
 * kernel asks of it, and admin.h what landlordctl does.
 *
 * Every function of the three may be called from any thread, and takes the lock itself.
 */
#pragma once

#include "backends/backend.h"
#include "fs/cache/settings.h"

struct tree;

enum rule_switch {
    RULE_SILENT,
    RULE_ON,
    RULE_OFF,
};

/*
 * In `match`, * and ? stay within a name, ** crosses folders, and [a-z] is a set. A pattern with
 * no slash is tried on the file's name, any other on its path from the top of the mount. For each
 * property the last rule that matches and speaks of it wins.
 */
struct tree_rule {
    const char *match;
    enum rule_switch pin;
    enum rule_switch exclude; /* never keep a copy */
    bool has_cost;
    enum cost_mode cost;
};

struct tree_settings {
    struct cache_settings cache;
    enum cost_mode cost;
    double attr_timeout;     /* seconds for which attributes are trusted */
    double listing_timeout;  /* the same for listings */
    double link_timeout;     /* for the targets of links */
    double negative_timeout; /* for absent names */
    bool prefetch;
    bool read_only;
    bool sync_writes; /* each write waits for the server */
    bool writeback;   /* changes go to the journal, and to the server afterwards */
    bool in_place;    /* and then never through a temporary file */
    bool contain_symlinks;
    const struct tree_rule *rules;
    size_t rule_count;
};

/* Opens and locks the cache, and asks nothing of the backend yet. Both arguments outlive it. */
int tree_new(const struct tree_settings *settings, struct backend *backend, struct tree **tree,
             struct problem *problem);

/*
 * Loads the cache and starts the backend. It must follow tree_new(). A server that is out of reach
 * is an error only if the cache is empty.
 */
int tree_start(struct tree *tree, struct problem *problem);

/* The mount is gone. From here on, a new mount waits for the cache folder and is not refused. */
void tree_unmounted(struct tree *tree);

/* Finishes what was written, saves the index and stops the backend, which the caller then frees. */
void tree_free(struct tree *tree);

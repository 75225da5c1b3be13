/*
 * The inside of a tree. transfer.lock guards all of it, and every function that the other headers
 * in this folder declare, but for those of tree.h, ops.h and admin.h, is called with it held. One
 * that takes a caller may let go of it, after which only what the caller holds a reference to is
 * sure to be there.
 */
#pragma once

#include "fs/transfer/draft.h"
#include "fs/tree/ops.h"

/* A name in a folder. A file with hard links has several. */
struct entry {
    struct node *parent; /* NULL for the top */
    struct node *node;
    struct entry *next; /* of the same node */
    double checked_at;  /* when the server was asked about it, or 0 if that is too long ago */
    char name[];
};

/* What programs have lately done in a folder, for prefetch to go by. */
struct habits {
    double read_at; /* a program listed it */
    int reader;
    double expanded_at; /* its subfolders were queued, */
    uint64_t expanded;  /* those of this edition */
    unsigned queued;    /* times that it is in the queue */
    bool guessing;      /* it is being listed on a guess */
    bool guessed;       /* it was, and nobody has used that yet */

    double asked_at; /* a lookup had to go to the server */
    unsigned asks;

    double run_at; /* the present run of opens began */
    double opened_at;
    unsigned opens;
    unsigned in_order;
    bool revisited;
};

struct dir {
    GHashTable *entries; /* by name */
    GPtrArray *sorted;   /* the same in order, or NULL until somebody asks */
    GHashTable *absent;  /* names that do not exist, with when that was seen; or NULL */
    double swept_at;     /* `absent` was last rid of old names */
    bool complete;       /* `entries` are all that there were at some time */
    double listed_at;
    struct call *asking; /* the listing that is under way */
    bool listing_lost;   /* the last one fell to an outage, or to a change of ours */

    /* Write-back's, each NULL until it is needed: see writeback/debt.h. */
    GHashTable *places, *claims, *departed;

    uint64_t edition;        /* moves whenever `entries` do */
    uint64_t kernel_edition; /* the one that the kernel holds, or 0 */
    unsigned listings;       /* open ones */
    unsigned old_listings;   /* those among them from an earlier edition */
    struct habits habits;
};

struct link {
    char *target;
    double read_at;
};

/* A mount holds millions of these, so each eight bytes count. */
struct node {
    uint64_t number;       /* st_ino, and its id in the index */
    struct entry *entries; /* NULL once it is detached from the tree */
    uint32_t mode, uid, gid, links;

    /*
     * `version` is what the server last said, and decides whether a copy is valid. The three times
     * are what programs see. After our own changes they differ from the server's by its clock and
     * its whole seconds, and they stay put until somebody else changes the file.
     */
    struct version version;
    struct timespec mtime, atime, ctime;

    union {
        struct dir *dir;   /* folders */
        struct link *link; /* symbolic links */
        struct file *file; /* regular files, while they are open or being fetched */
    };

    struct debt *debt; /* what the server lacks of it, or NULL */

    uint64_t lookups;    /* times that it was given out to the kernel */
    uint64_t changed_at; /* tree.changes at our last change to it */
    unsigned references;
    unsigned errands;  /* under way on its path, or on one below it */
    uint16_t changing; /* our changes to it that are under way */

    enum rule_switch pin : 2; /* RULE_SILENT follows its folder */
    bool own_link : 1;        /* we made this link, with this target */
    bool own_time : 1;        /* a folder whose time we moved; the server's is yet to be seen */
    bool sizeless : 1;        /* the server does not say how long it is */
    bool timeless : 1;        /* nor when it changed */
    bool ask_access : 1;      /* it may have become unreadable, so the next open asks */
    bool moving : 1;          /* its name is being changed or removed: new errands wait */
    bool removed : 1;         /* detached by us */
    bool unsaved : 1;
    bool unsynced : 1; /* we wrote to it, and have not asked the server to sync it since */

    /* Regular files. */
    float seconds, first_byte; /* what a fetch is believed to take, or 0 */
    float scattered;
    uint32_t pages, kernel_pages; /* they differ if the kernel's pages may be out of date */
    struct copy *copy;
    uint64_t key;         /* its name to the policy, or 0 until it needs one */
    double doubted_since; /* time of day of a fetch too near its mtime; below 0 once outlived */
    double opened_at;
};

struct tree {
    struct transfer transfer;
    struct cache *cache;
    const struct tree_settings *settings;
    struct rules *rules;
    struct prefetch *prefetch;
    struct keeper *keeper;
    struct backlog *backlog;
    const struct kernel_cache *kernel;
    unsigned kernel_waits;

    uint32_t local_uid, local_gid; /* own what the server names no owner for */

    struct node *root;
    GHashTable *nodes;      /* by number */
    GHashTable *superseded; /* nodes that have given their number to a newer version */
    GHashTable *pins;       /* nodes whose `pin` is on */
    uint64_t entry_count;
    uint64_t changes;
    GQueue files;   /* every struct file */
    GQueue standby; /* see standby.h */
    unsigned standby_opens;
    GQueue listings; /* open ones */
    bool ending;

    struct index_batch *batch; /* NULL if the next one must be a whole one */
    GPtrArray *unsaved;        /* nodes, each with a reference */

    /* Learnt from our own changes. */
    bool knows_own_uid;
    uint32_t own_uid;
    bool chown_worked, chown_failed;
    bool hides_open_files; /* the server shows a written file only once it is closed */
    int64_t clock_lead;    /* seconds that the server's clock is ahead */

    struct backend_space space;
    double space_at;

    uint64_t hits, misses;
    double seconds_saved;
};

#define TREE_LOCK(tree) WITH_LOCK(&(tree)->transfer.lock)

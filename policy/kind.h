/*
 * What a kind of policy provides. policy.c keeps the files, their order, the holds and the history;
 * a kind only gives each file its rank, and the lowest goes.
 *
 * To add one, write a file in kinds/, declare it below and give it a row in table.c.
 */
#pragma once

#include "policy/keymap.h"
#include "policy/policy.h"
#include "policy/ranking.h"

struct policy_kind {
    const char *name;
    const char *alias;     /* or NULL */
    const char *evicts;    /* for people */
    const char *guarantee; /* for people; NULL if there is none */
    bool replay_only;
    bool flushes; /* once one file has to go, all go */

    /*
     * The sizes of policy->state and of each file's notes, which start as zeros. Both are saved
     * word by word, so they hold only doubles and uint64_t, and their layout must never change.
     */
    size_t state_size;
    size_t notes_size; /* times the choice's depth, if it has one */

    /* Ranks a file that becomes resident. NULL in a row that is no policy of its own. */
    void (*admit)(struct policy *policy, struct ranked_file *file);

    /* The rest may be NULL. */

    /* A request for a resident file. May change its rank. */
    void (*hit)(struct policy *policy, struct ranked_file *file);

    /* With these two, notes outlive eviction: a request for any other file, and how many to keep.
     */
    void (*miss)(struct policy *policy, struct ranked_file *file);
    size_t (*history_limit)(const struct policy *policy);

    /* The lowest file is about to be evicted. */
    void (*evict)(struct policy *policy, const struct ranked_file *victim);

    /* The file's size or cost has changed. `old_density` was its cost per byte. */
    void (*reprice)(struct policy *policy, struct ranked_file *file, double old_density);

    /* The rank value of a new file with this cost per byte. If NULL, it outranks every other. */
    double (*newcomer_value)(const struct policy *policy, double density);

    double (*credit)(const struct policy *policy, const struct ranked_file *file);
};

struct policy {
    struct policy_choice choice;
    const struct policy_kind *kind;
    void *state; /* the kind's own */
    size_t notes_size;
    uint64_t clock; /* counts requests and admissions */

    struct keymap files; /* of struct ranked_file, resident or remembered */
    struct ranking ranking;
    struct ranked_files history; /* the remembered files, oldest first */
    struct ranked_file *spare;   /* most misses forget one file and add another */
    size_t resident_count;
    uint64_t resident_bytes;
    bool flushing;
};

extern const struct policy_kind policy_landlord, policy_balance, policy_lru, policy_lru_k,
    policy_fifo, policy_fwf, policy_marking, policy_lfu, policy_frecency, policy_lfd;

/* Tells LFD when the file of the coming request will be requested again. */
void lfd_foresee(struct policy *policy, uint64_t next_request);

static inline double policy_density(const struct ranked_file *file)
{
    return file->cost / (double)file->size;
}

/* Gives a resident file another rank, outside the hooks that are called for that file. */
void policy_rerank(struct policy *policy, struct ranked_file *file, struct rank rank);

/* The resident files, in no order, as an array that does not own them. */
GPtrArray *policy_residents(const struct policy *policy);

/* For saved.c: a new file with empty notes, which the caller must put in one of the two places. */
struct ranked_file *policy_add_file(struct policy *policy, uint64_t key);
void policy_make_resident(struct policy *policy, struct ranked_file *file);
void policy_remember(struct policy *policy, struct ranked_file *file);

/* Forgets everything, as if the policy were new. */
void policy_reset(struct policy *policy);

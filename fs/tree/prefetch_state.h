/* The inside of prefetch: prefetch_walk.c guesses listings, and prefetch_sweep.c files. */
#pragma once

#include "fs/tree/prefetch.h"

/* Lists folders ahead of a program that walks the tree, breadth first. */
struct walk {
    double burst_at;  /* programs have been busy, with no long pause, since then */
    double active_at; /* their latest step */
    unsigned evidence;
    struct node *top;      /* what is being walked, or NULL if nothing is */
    bool known_only;       /* only folders that were listed before: a revalidation */
    struct node *relisted; /* the last folder that was listed for its lookups */
    GQueue folders;        /* waiting their turn, each with a reference */
    unsigned in_flight;
    int allowance; /* listings */
};

/* Fetches small files ahead of a program that reads through folders, in the order of a walk. */
struct sweep {
    double started_at; /* 0 if there is none */
    double active_at;
    GArray *frames; /* of struct frame: where it stands in each folder, outermost first */
    enum claim claim;
    bool proven;      /* a guess of it was used */
    double allowance; /* bytes */
    unsigned in_flight;
    uint64_t in_flight_bytes;
    bool queued;
};

struct prefetch {
    struct walk walk;
    struct sweep sweep;
};

static inline bool prefetch_is_on(const struct tree *tree)
{
    return tree->settings->prefetch && !tree->ending;
}

/* Notes a step of some program, which keeps the burst going or starts another. */
void walk_note_step(struct tree *tree);

/* Moves a folder to the head of the queue. */
void walk_hurry(struct tree *tree, struct node *folder);

void sweep_init(struct sweep *sweep);
/* Has it go on, soon and on a worker. */
void sweep_resume(struct tree *tree);
void sweep_end_if_idle(struct tree *tree);
void sweep_end(struct tree *tree);

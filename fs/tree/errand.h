/*
 * An errand is a call that names a path. Two things can go wrong while it is under way, and this is
 * where both are dealt with.
 *
 * Its path may be renamed, and the server's "no such file" would then be a lie. So an errand counts
 * itself on every node along its path; a rename or removal marks its nodes as moving and waits for
 * those counts to reach 0; and no errand starts on a path with a node that is moving, or that
 * write-back may have moved before a crash or an outage.
 *
 * Its reply may be overtaken by a change of ours, on another connection. So it notes how many
 * changes there had been, and what it says about a node that changed since is ignored.
 */
#pragma once

#include "fs/tree/node.h"

struct errand;
typedef void errand_then(struct errand *errand, const struct backend_reply *reply);

struct errand {
    struct call call;
    struct tree *tree;
    struct node *node; /* the one that it is about, or the folder of `name` */
    char *name;
    char *path;
    double asked_at;
    uint64_t changes;
    bool after_writer; /* the file that our writers have open was looked at just before */
    errand_then *then;
    GPtrArray *trail;   /* nodes, each with a reference */
    GPtrArray *changed; /* nodes that it changes, each with a reference */
    GPtrArray *moved;   /* those of them that it marked as moving */
};

/* Whether an errand may start on this entry's path now. */
bool errand_may_start(const struct entry *entry);
bool errand_way_is_clear(const struct node *node, const struct entry *entry);

/* Waits until errand_may_start() holds for all of the node's names. -ESTALE if it is detached. */
int errand_wait_for_way(struct tree *tree, const struct caller *caller, struct node *node);

/* The same, for an errand that changes the server. See debts_secure_outcomes(). */
int errand_wait_to_change(struct tree *tree, const struct caller *caller, struct node *node);

/* A zeroed struct of `size` bytes that starts with an errand about `entry`, or `name` in it. */
void *errand_new(struct tree *tree, size_t size, const struct entry *entry, const char *name,
                 errand_then *then);

/* The errand names a second path: that of `node`, if it is not NULL, by `entry` if that is not. */
void errand_also_uses(struct errand *errand, struct node *node, const struct entry *entry);

/* The server's path of a node, or of `name` in it, for the caller to free. */
char *errand_path_of(const struct node *node, const char *name);

/* The errand changes `node`. If its outcome stays unknown, the node expires. */
void errand_changes(struct errand *errand, struct node *node);

/* The errand renames or removes `node`. Call errand_wait_for_quiet() before submitting it. */
void errand_moves(struct errand *errand, struct node *node);
int errand_wait_for_quiet(struct errand *errand, const struct caller *caller);

/* For its `then`: keeps a node alive for as long as the errand is. */
void errand_keep(struct errand *errand, struct node *node);

/* Ends an errand that was never submitted. */
void errand_abandon(struct errand *errand);

bool errand_is_overtaken(const struct errand *errand, const struct node *node);

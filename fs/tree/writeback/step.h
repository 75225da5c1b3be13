/*
 * A step carries out a debt's intent, on a thread of its own and waiting as it goes. Meanwhile
 * programs may change the node further, so a step reports only what the server now has.
 *
 * A step returns 0 if its outcome is known and noted, which includes finding a conflict. After an
 * error the intent stays until step_look_back() has found out what became of it.
 */
#pragma once

#include "fs/tree/errand.h"
#include "fs/tree/writeback/debt.h"

struct step {
    struct tree *tree;
    struct debt *debt;
    struct node *node;
    struct intent *intent;
    struct errand *errand; /* never submitted: it keeps the paths from moving */
    char *from, *to, *temporary;
};

/* step_names.c */
int step_mkdir(struct step *step);
int step_symlink(struct step *step);
int step_link(struct step *step);
int step_rename(struct step *step);
int step_remove(struct step *step);
int step_attrs(struct step *step);
int step_look_back(struct step *step);

/* step_bytes.c */
int step_upload(struct step *step);
int step_patch(struct step *step);
int step_look_back_at_bytes(struct step *step);

/* step.c */

struct call *step_call(const struct step *step);

/* Waits for a call, releases it, and gives its attr if `attr` is not NULL. */
int step_finish(struct call *call, struct backend_attr *attr);

/* Gives -ENOENT for any path that leads nowhere. */
int step_lstat(const struct step *step, const char *path, struct backend_attr *attr);

/* Whether the server's file is still the one that the debt knows. */
bool step_is_unchanged(const struct debt *debt, const struct backend_attr *attr);

/* Whether a difference that was seen at `changes` may have been our own writer's doing. */
bool step_is_overtaken(const struct debt *debt, uint64_t changes);

/*
 * Looks at the step's goal. Gives 1 if it may be replaced, and 0 if it is free. If somebody else's
 * work is there, ours steps aside and the result is -EEXIST.
 */
int step_check_goal(struct step *step, struct backend_attr *attr);

/* Renames `from` to the goal, unless step_check_goal() objects. Gives 1 if ours stepped aside. */
int step_move_to_goal(struct step *step, const char *from);

/* For an error in making the goal: deals with a name that is taken and a folder that has gone. */
int step_cope(struct step *step, int error);

/* The server has the node at the goal now. `attr` may be NULL. */
void step_arrive(struct step *step, const struct backend_attr *attr);

/* The node's attributes, of which `which` are to be set. */
struct backend_attr step_attr(const struct step *step, unsigned which);
void step_note_attrs_set(struct step *step, const struct backend_attr *sent, unsigned which);

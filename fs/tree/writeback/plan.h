/* Decides what the next step of a debt is, or what it has to wait for. Asks nothing of the server.
 */
#pragma once

#include "fs/tree/writeback/debt.h"

struct plan {
    enum step_kind kind; /* STEP_NONE if it has to wait */
    struct place *from;
    struct node *to_folder;
    const char *to_name; /* NULL with a `to_folder`: any name that is out of the way */
    struct debt *blocker;
    bool blocker_can_yield; /* it is in the way only because it has not been moved yet */
    bool soon;              /* it waits for something that ends by itself */
};

struct plan plan_next(struct tree *tree, struct debt *debt);

/*
 * Renames can wait for each other in a circle, as when two files swap names. If this debt is in
 * such a circle and can break it, the plan moves it out of the way.
 */
struct plan plan_yield(struct tree *tree, struct debt *debt);

/* Those of the debt's attributes that can be set now. */
unsigned plan_due_attrs(const struct debt *debt);

/* The mode to give the server's file now, which leaves us able to go on writing to it. */
uint32_t plan_working_mode(const struct debt *debt);

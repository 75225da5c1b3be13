#include "fs/tree/writeback/plan.h"

#include "fs/tree/file.h"
#include "fs/tree/fresh.h"

static struct plan blocked_by(struct debt *blocker, bool can_yield)
{
    return (struct plan){.blocker = blocker, .blocker_can_yield = can_yield};
}

static bool is_mover(const struct debt *debt)
{
    return debt_ghost(debt) && debt_unplaced_entry(debt);
}

uint32_t plan_working_mode(const struct debt *debt)
{
    const struct node *node = debt->node;
    if (S_ISDIR(node->mode))
        return (node->mode & ALLPERMS) | (debt->holds > 0 ? S_IRWXU : 0);
    return (node->mode & ALLPERMS) | (file_has_writers(node) ? S_IWUSR : 0);
}

unsigned plan_due_attrs(const struct debt *debt)
{
    /* Every change in a folder moves its time, so that is set last. */
    if (S_ISDIR(debt->node->mode) && debt->holds > 0)
        return debt->opened_up ? 0 : debt->attrs & BACKEND_MODE;
    bool final = plan_working_mode(debt) == (debt->node->mode & ALLPERMS);
    return final ? debt->attrs : debt->attrs & ~BACKEND_MODE;
}

/* The debt that must take a step before anything is changed in this folder, or NULL. */
static struct debt *folder_blocker(const struct node *folder)
{
    return !node_is_on_server(folder) || plan_due_attrs(folder->debt) ? folder->debt : NULL;
}

/* Whether the debt's next step puts a file in place, and can replace another as it does. */
static bool can_replace(const struct debt *debt)
{
    const struct node *node = debt->node;
    return !S_ISDIR(node->mode) &&
           (debt_ghost(debt) || (S_ISREG(node->mode) && debt->places->len == 0));
}

static bool can_be_replaced(const struct debt *debt)
{
    return !S_ISDIR(debt->node->mode) && !debt_unplaced_entry(debt) && !debt->bytes.copy_id &&
           !debt->intent.kind;
}

/* A folder cannot go into one that is still within it on the server: gives what must move first. */
static struct debt *nested_blocker(const struct node *node, const struct node *folder)
{
    struct debt *mover = NULL;
    for (; folder && folder != node; folder = node_site(folder, NULL).folder) {
        if (folder->debt && debt_ghost(folder->debt))
            mover = folder->debt;
    }
    return folder ? mover : NULL;
}

static struct plan plan_arrival(const struct tree *tree, const struct debt *debt,
                                const struct entry *entry)
{
    const struct node *node = debt->node;
    struct place *ghost = debt_ghost(debt);
    struct place *occupant = place_find(entry->parent, entry->name);
    struct debt *blocker = folder_blocker(entry->parent);
    if (!blocker && ghost)
        blocker = folder_blocker(ghost->folder);
    if (!blocker)
        blocker = debt_claiming(entry->parent, entry->name);
    if (blocker)
        return blocked_by(blocker, false);
    if (occupant && !(can_replace(debt) && can_be_replaced(occupant->debt)))
        return blocked_by(occupant->debt, is_mover(occupant->debt));
    if (ghost && S_ISDIR(node->mode) && (blocker = nested_blocker(node, entry->parent)))
        return blocked_by(blocker, is_mover(blocker));

    struct plan plan = {.to_folder = entry->parent, .to_name = entry->name};
    if (debt->places->len > 0) {
        plan.kind = ghost ? STEP_RENAME : STEP_LINK;
        plan.from = ghost ? ghost : debt->places->pdata[0];
    } else if (!S_ISREG(node->mode)) {
        plan.kind = S_ISDIR(node->mode) ? STEP_MKDIR : STEP_SYMLINK;
    } else if (debt->bytes.copy_id && debt->bytes.sendable) {
        plan.kind = tree->settings->in_place && !occupant ? STEP_PATCH : STEP_UPLOAD;
    }
    return plan;
}

static struct plan plan_removal(const struct debt *debt, struct place *ghost)
{
    struct debt *blocker = folder_blocker(ghost->folder);
    if (!blocker)
        blocker = debt_claiming(ghost->folder, ghost->name);
    if (blocker)
        return blocked_by(blocker, false);
    if (S_ISDIR(debt->node->mode) && debt->holds > 0) {
        GHashTableIter places;
        void *inner = NULL;
        if (debt->node->dir->places) {
            g_hash_table_iter_init(&places, debt->node->dir->places);
            g_hash_table_iter_next(&places, NULL, &inner);
        }
        blocker = inner ? ((struct place *)inner)->debt : NULL;
        return blocked_by(blocker, blocker && is_mover(blocker));
    }
    /* Where another file is to have the name, there is never a moment with neither. */
    const struct entry *heir = entry_find(ghost->folder, ghost->name);
    if (heir && heir->node->debt && can_replace(heir->node->debt) && can_be_replaced(debt))
        return blocked_by(heir->node->debt, false);
    bool carries_bytes = debt->bytes.copy_id && debt->places->len == 1;
    return (struct plan){.kind = carries_bytes ? STEP_NONE : STEP_REMOVE, .from = ghost};
}

/* Only a listing tells whether the file has other names, which a rename would cut off. */
static bool links_are_counted(struct tree *tree, struct debt *debt, struct node *folder)
{
    if (!debt->listed || folder->dir->listing_lost) {
        if (folder->changing || !errand_way_is_clear(folder, NULL))
            return false;
        fresh_start_list(tree, folder, BACKEND_BULK);
        debt->listed = true;
    }
    return !folder->dir->asking;
}

static struct plan plan_bytes(struct tree *tree, struct debt *debt)
{
    struct place *place = debt->places->pdata[0];
    /* The bytes of a file that we removed are owed only to names that we do not know of. */
    bool replace = debt->bytes.edits.whole && !tree->settings->in_place && !debt->in_place &&
                   debt->places->len == 1 && debt->node->links <= 1 && debt->node->entries;
    if (replace && folder_blocker(place->folder))
        return blocked_by(folder_blocker(place->folder), false);
    if (replace && !links_are_counted(tree, debt, place->folder))
        return (struct plan){.soon = true};
    return (struct plan){.kind = replace ? STEP_UPLOAD : STEP_PATCH,
                         .to_folder = place->folder,
                         .to_name = place->name};
}

struct plan plan_next(struct tree *tree, struct debt *debt)
{
    const struct node *node = debt->node;
    const struct draft *draft = file_draft(node);
    if (debt->busy || debt->intent.kind || node->changing)
        return (struct plan){.soon = true};
    if (debt->places->len > 0 && debt->bytes.copy_id && debt->bytes.sendable)
        return plan_bytes(tree, debt);

    unsigned attrs = node_is_on_server(node) && !debt->bytes.copy_id ? plan_due_attrs(debt) : 0;
    struct plan set = {.kind = STEP_ATTRS,
                       .from = debt->places->len ? debt->places->pdata[0] : NULL};
    /* A folder is opened up for the work in it, and a file's other names outlast ours. */
    if (attrs && (S_ISDIR(node->mode) ? debt->holds > 0 : !node->entries))
        return set;
    const struct entry *entry = debt_unplaced_entry(debt);
    if (entry)
        return plan_arrival(tree, debt, entry);
    if (debt_ghost(debt))
        return plan_removal(debt, debt_ghost(debt));
    /* Writes that went straight to the server have moved its time, and we are yet to learn where.
     */
    if (draft && !file_is_local(node) && !draft_is_settled(draft))
        return (struct plan){0};
    return attrs ? set : (struct plan){0};
}

struct plan plan_yield(struct tree *tree, struct debt *debt)
{
    if (!is_mover(debt))
        return (struct plan){0};
    struct plan plan = plan_next(tree, debt);
    for (unsigned steps = tree->backlog->debts.length;
         steps > 0 && plan.blocker && plan.blocker != debt; steps--)
        plan = plan_next(tree, plan.blocker);
    if (plan.blocker != debt || !plan.blocker_can_yield)
        return (struct plan){0};

    /* Out of every folder that is itself to be moved or removed. */
    struct place *ghost = debt_ghost(debt);
    struct node *shelter = ghost->folder;
    for (struct node *above = shelter; above; above = node_site(above, NULL).folder) {
        if (debt_ghost(above->debt))
            shelter = node_site(above, NULL).folder;
    }
    return (struct plan){.kind = STEP_RENAME, .from = ghost, .to_folder = shelter};
}

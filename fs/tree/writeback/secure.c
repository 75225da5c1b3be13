/* Makes what was recorded survive a kill or a power cut, and then lets go of older copies. */
#include "fs/tree/writeback/debt.h"

#include "base/log.h"

#include <string.h>

static int note_outcome(struct tree *tree, int error)
{
    if (error && !tree->backlog->failing)
        log_error("cannot write the journal: %s; unsent changes would not survive a crash, so put "
                  "the cache's disk right",
                  strerror(-error));
    tree->backlog->failing = error != 0;
    return error;
}

int debts_commit(struct tree *tree)
{
    debts_record(tree);
    int error = 0;
    WITHOUT_LOCK(&tree->transfer.lock)
        error = journal_commit(tree->backlog->journal);
    return error ? note_outcome(tree, error) : 0;
}

/*
 * A journal that cannot be written keeps the copies that it names, whose room may be just what it
 * lacks. Once the server has everything, it can go. Gives the position up to which it can, or 0.
 */
static uint64_t outgrow_journal(struct tree *tree)
{
    struct backlog *backlog = tree->backlog;
    if (!backlog->failing)
        return 0;
    for (const GList *link = backlog->debts.head; link; link = link->next) {
        if (debt_owes(link->data))
            return 0;
    }
    uint64_t position = journal_end(backlog->journal);
    for (GList *link = backlog->debts.head; link; link = link->next)
        debt_touch(tree, link->data); /* later records may rest on those of the folders */
    debts_record(tree);
    return position;
}

int debts_secure(struct tree *tree)
{
    struct backlog *backlog = tree->backlog;
    debts_record(tree);
    uint64_t needed = journal_end(backlog->journal);
    while (backlog->securing && backlog->secured < needed)
        transfer_wait(&tree->transfer, NULL, false);
    if (backlog->secured >= needed && (backlog->securing || backlog->retired->len == 0))
        return 0;

    uint64_t outgrown = outgrow_journal(tree);
    uint64_t position = journal_end(backlog->journal);
    g_autoptr(GArray) ids = backlog->unsynced;
    g_autoptr(GPtrArray) retired = backlog->retired;
    backlog->unsynced = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    backlog->retired = g_ptr_array_new();
    backlog->securing = true;
    int error = 0;
    bool discarded = false;
    WITHOUT_LOCK(&tree->transfer.lock) {
        discarded = outgrown > 0 && journal_discard(backlog->journal, outgrown);
        error = folder_sync_copies(cache_folder(tree->cache), (uint64_t *)ids->data, ids->len);
        if (!error)
            error = journal_secure(backlog->journal, position);
        else
            journal_commit(backlog->journal);
    }
    backlog->securing = false;
    if (error)
        g_array_append_vals(backlog->unsynced, ids->data, ids->len);
    else
        backlog->secured = position;
    for (unsigned i = 0; i < retired->len; i++) {
        if (error && !discarded)
            g_ptr_array_add(backlog->retired, retired->pdata[i]);
        else
            cache_unhold(tree->cache, retired->pdata[i]);
    }
    pthread_cond_broadcast(&tree->transfer.progress);
    return note_outcome(tree, error);
}

void debts_secure_outcomes(struct tree *tree)
{
    /* If the journal cannot be written, the server is the safest place that is left. */
    if (tree->backlog->secured < tree->backlog->outcomes)
        debts_secure(tree);
}

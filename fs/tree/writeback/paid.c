/*
 * The index is saved up to a second after a change. If the journal forgot a debt as soon as it was
 * paid, a kill in that second would bring back the names and attributes from before. So a last
 * record stands in for the node's row in the index until the next save.
 */
#include "fs/tree/writeback/debt.h"

#include "fs/tree/writeback/sender.h"

struct paid {
    uint64_t number;
    uint64_t saves; /* backlog.saves when it was paid */
};

GHashTable *paid_table_new(void)
{
    return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

void paid_add(struct tree *tree, struct node *node)
{
    struct paid *paid = g_new(struct paid, 1);
    *paid = (struct paid){node->number, tree->backlog->saves};
    g_hash_table_add(tree->backlog->paid, paid);
    node_mark_unsaved(tree, node);
}

void paid_remove(struct tree *tree, const struct node *node)
{
    g_hash_table_remove(tree->backlog->paid, &node->number);
}

bool node_is_in_journal(const struct tree *tree, const struct node *node)
{
    return node->debt || g_hash_table_contains(tree->backlog->paid, &node->number);
}

void paid_begin_save(struct tree *tree)
{
    tree->backlog->saves++;
}

void paid_end_save(struct tree *tree)
{
    g_autoptr(GArray) rows = g_array_new(FALSE, FALSE, sizeof(struct journal_row));
    GHashTableIter all;
    g_hash_table_iter_init(&all, tree->backlog->paid);
    for (void *key; g_hash_table_iter_next(&all, &key, NULL);) {
        const struct paid *paid = key;
        if (paid->saves == tree->backlog->saves)
            continue;
        struct journal_row row = {.number = paid->number};
        g_array_append_val(rows, row);
        g_hash_table_iter_remove(&all);
    }
    if (rows->len == 0)
        return;
    journal_append(tree->backlog->journal, (struct journal_row *)rows->data, rows->len);
    if (debts_secure(tree) != 0)
        sender_wake(tree); /* to try again: left there, they would override later saves */
}

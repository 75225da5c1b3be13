#include "fs/tree/errand.h"

#include "base/clock.h"
#include "fs/tree/writeback/debt.h"

/* Every walk here goes up the server's names, which write-back may not yet have made ours. */
static const struct node *above(const struct node *node, const struct entry **entry)
{
    return node_site(node, g_steal_pointer(entry)).folder;
}

bool errand_way_is_clear(const struct node *node, const struct entry *entry)
{
    while (node && !node->moving && !node_path_is_in_doubt(node))
        node = above(node, &entry);
    return !node;
}

bool errand_may_start(const struct entry *entry)
{
    return errand_way_is_clear(entry->node, entry);
}

static char *path_through(const struct node *node, const struct entry *entry, const char *name)
{
    GString *path = g_string_new(name);
    for (struct site site = node_site(node, entry); site.folder;
         site = node_site(site.folder, NULL)) {
        if (path->len > 0)
            g_string_prepend_c(path, '/');
        g_string_prepend(path, site.name);
    }
    return g_string_free(path, FALSE);
}

char *errand_path_of(const struct node *node, const char *name)
{
    return path_through(node, NULL, name);
}

static bool way_is_clear(const struct node *node)
{
    for (const struct entry *entry = node->entries; entry; entry = entry->next) {
        if (!errand_may_start(entry))
            return false;
    }
    return true;
}

int errand_wait_for_way(struct tree *tree, const struct caller *caller, struct node *node)
{
    while (!way_is_clear(node)) {
        int error = transfer_wait(&tree->transfer, caller, false);
        if (error)
            return error;
    }
    return node->entries ? 0 : -ESTALE;
}

int errand_wait_to_change(struct tree *tree, const struct caller *caller, struct node *node)
{
    int error = errand_wait_for_way(tree, caller, node);
    if (error)
        return error;
    debts_secure_outcomes(tree);
    return errand_wait_for_way(tree, caller, node);
}

static void leave_trail(struct errand *errand)
{
    for (unsigned i = 0; i < errand->trail->len; i++)
        ((struct node *)errand->trail->pdata[i])->errands--;
    for (unsigned i = 0; errand->moved && i < errand->moved->len; i++)
        ((struct node *)errand->moved->pdata[i])->moving = false;
    for (unsigned i = 0; errand->changed && i < errand->changed->len; i++)
        ((struct node *)errand->changed->pdata[i])->changing--;
}

static void answered(struct call *call, const struct backend_reply *reply)
{
    struct errand *errand = (struct errand *)call;
    leave_trail(errand);
    for (unsigned i = 0; errand->changed && i < errand->changed->len; i++) {
        node_mark_changed(errand->tree, errand->changed->pdata[i]);
        if (backend_is_outage(reply->error))
            node_expire(errand->tree, errand->changed->pdata[i]);
    }
    if (errand->then)
        errand->then(errand, reply);
}

static void release_nodes(struct tree *tree, GPtrArray *nodes)
{
    if (!nodes)
        return;
    for (unsigned i = 0; i < nodes->len; i++)
        node_unref(tree, nodes->pdata[i]);
    g_ptr_array_unref(nodes);
}

static void clear(struct call *call)
{
    struct errand *errand = (struct errand *)call;
    release_nodes(errand->tree, errand->trail);
    release_nodes(errand->tree, errand->changed);
    if (errand->moved)
        g_ptr_array_unref(errand->moved);
    g_free(errand->name);
    g_free(errand->path);
}

void errand_also_uses(struct errand *errand, struct node *node, const struct entry *entry)
{
    for (; node; node = (struct node *)above(node, &entry)) {
        node->errands++;
        g_ptr_array_add(errand->trail, node_ref(node));
    }
}

void *errand_new(struct tree *tree, size_t size, const struct entry *entry, const char *name,
                 errand_then *then)
{
    struct errand *errand = call_new(&tree->transfer, size, answered, clear);
    errand->tree = tree;
    errand->node = entry->node;
    errand->name = g_strdup(name);
    errand->path = path_through(entry->node, entry, name);
    errand->asked_at = clock_now();
    errand->changes = tree->changes;
    errand->then = then;
    errand->trail = g_ptr_array_new();
    errand_also_uses(errand, entry->node, entry);
    return errand;
}

void errand_changes(struct errand *errand, struct node *node)
{
    if (!errand->changed)
        errand->changed = g_ptr_array_new();
    node->changing++;
    g_ptr_array_add(errand->changed, node_ref(node));
}

void errand_moves(struct errand *errand, struct node *node)
{
    if (!errand->moved)
        errand->moved = g_ptr_array_new();
    node->moving = true;
    g_ptr_array_add(errand->moved, node);
    errand_changes(errand, node);
}

int errand_wait_for_quiet(struct errand *errand, const struct caller *caller)
{
    for (unsigned i = 0; errand->moved && i < errand->moved->len; i++) {
        const struct node *node = errand->moved->pdata[i];
        /* A rename of a folder into itself: the kernel refuses it, unless its view is stale. */
        if (g_ptr_array_find(errand->trail, node, NULL))
            return -EINVAL;
        while (node->errands > 0) {
            int error = transfer_wait(&errand->tree->transfer, caller, true);
            if (error)
                return error;
        }
    }
    return 0;
}

void errand_keep(struct errand *errand, struct node *node)
{
    g_ptr_array_add(errand->trail, node_ref(node));
}

void errand_abandon(struct errand *errand)
{
    leave_trail(errand);
    pthread_cond_broadcast(&errand->tree->transfer.progress);
    call_release(&errand->call);
}

bool errand_is_overtaken(const struct errand *errand, const struct node *node)
{
    return node->changing > 0 || node->changed_at > errand->changes;
}

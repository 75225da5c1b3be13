#include "fs/tree/standby.h"

#include "base/clock.h"

#include <fcntl.h>
#include <math.h>

/* An open file takes one of the server's descriptors, and keeps its disk space if it is removed. */
#define MOST_KEPT 128
#define LONGEST_SECONDS 20.0
/* On a nearer server, the round trip is not worth that. */
#define LEAST_LATENCY 0.01

struct standby {
    struct node *node;
    struct remote *remote;
    struct version version;
    uint64_t changed_at;
    double until;
};

struct standby_errand {
    struct errand errand;
    struct remote *remote;
};

static void close_kept(struct tree *tree, GList *link)
{
    g_autofree struct standby *kept = link->data;
    g_queue_delete_link(&tree->standby, link);
    remote_release(kept->remote);
    node_unref(tree, kept->node);
}

static GList *find(const struct tree *tree, const struct node *node)
{
    GList *link = tree->standby.head;
    while (link && ((struct standby *)link->data)->node != node)
        link = link->next;
    return link;
}

void standby_drop(struct tree *tree, const struct node *node)
{
    GList *link = find(tree, node);
    if (link)
        close_kept(tree, link);
}

void standby_expire(struct tree *tree, bool all)
{
    for (GList *link = tree->standby.head, *next; link; link = next) {
        const struct standby *kept = link->data;
        next = link->next;
        if (all || !kept->node->entries || clock_now() > kept->until)
            close_kept(tree, link);
    }
}

static bool is_worthwhile(const struct tree *tree, const struct node *node)
{
    return tree->settings->prefetch && !tree->ending && node->entries && node->doubted_since <= 0 &&
           tree->transfer.meter.latency >= LEAST_LATENCY;
}

/* Whether the link could fill the cache, and so have a copy evicted, while its file is kept open.
 */
static bool is_tight(const struct tree *tree)
{
    double reach = meter_bandwidth(&tree->transfer.meter) * LONGEST_SECONDS;
    return (double)cache_get_status(tree->cache).used + reach >= (double)cache_limit(tree->cache);
}

void standby_keep(struct tree *tree, struct node *node, struct remote *remote)
{
    standby_drop(tree, node);
    if (!remote || remote->flags != O_RDONLY || !is_worthwhile(tree, node) ||
        (node->copy && !is_tight(tree)))
        return;
    if (tree->standby.length == MOST_KEPT)
        close_kept(tree, tree->standby.head);
    /* The name may come to lead to another file, so this is trusted no longer than the name is. */
    double until = node->entries->checked_at + tree->settings->attr_timeout;
    struct standby *kept = g_new(struct standby, 1);
    *kept = (struct standby){node_ref(node), remote_share(remote), node->version, node->changed_at,
                             fmin(until, clock_now() + LONGEST_SECONDS)};
    g_queue_push_tail(&tree->standby, kept);
}

static void opened(struct errand *errand, const struct backend_reply *reply)
{
    struct remote *remote = ((struct standby_errand *)errand)->remote;
    struct node *node = errand->node;
    errand->tree->standby_opens--;
    if (!reply->error && S_ISREG(reply->attr.mode) && !attr_is_news(node, &reply->attr) &&
        !errand_is_overtaken(errand, node) && !node->copy)
        standby_keep(errand->tree, node, remote);
    remote_release(remote);
}

bool standby_prepare(struct tree *tree, struct node *node)
{
    if (tree->standby.length + tree->standby_opens >= MOST_KEPT || !is_worthwhile(tree, node) ||
        node->version.size == 0 || !errand_may_start(node->entries) || find(tree, node))
        return false;
    struct standby_errand *open = errand_new(tree, sizeof *open, node->entries, NULL, opened);
    open->remote = remote_open(&open->errand.call, open->errand.path, O_RDONLY, 0, BACKEND_BULK);
    tree->standby_opens++;
    call_release(&open->errand.call);
    return true;
}

int standby_resume(struct file *file, const struct caller *caller)
{
    struct node *node = file->node;
    GList *link = find(file->tree, node);
    if (!link)
        return 0;
    const struct standby *kept = link->data;
    bool usable = clock_now() < kept->until && kept->changed_at == node->changed_at &&
                  version_equal(kept->version, node->version) && node->entries->checked_at > 0 &&
                  !node->changing && node->version.size > 0 && !file->content && !file->opening &&
                  !node->copy && file->visitors == 1 && file->handles.length == 0;
    if (usable) {
        content_use_remote(supply_content(file), kept->remote, NULL);
        content_hurry(file->content);
    }
    close_kept(file->tree, link);
    if (!usable)
        return 0;

    g_autoptr(GBytes) first = NULL;
    file->resuming = true;
    int error = content_read_bytes(file->content, caller, 0, 1, &first);
    file->resuming = false;
    if (file->content && (error || content_is_outdated(file->content)) && file->handles.length == 0)
        file_close_content(file);
    pthread_cond_broadcast(&file->tree->transfer.progress);
    return error == -EINTR ? error : 0;
}

/*
 * Dropping pages or a name makes the kernel take locks that a program may hold while it waits for
 * us. So those notices go from a thread of their own, which holds nothing.
 */
#include "fs/fuse/session.h"

#include "base/workers.h"

#include <string.h>

struct notice {
    fuse_ino_t id;
    char name[]; /* empty for the pages of `id` */
};

struct notifier {
    struct mount *mount;
    struct kernel_cache kernel;
    pthread_t thread;
    pthread_mutex_t lock; /* guards what follows; taken after the tree's */
    pthread_cond_t wake;
    GQueue notices;
    uint64_t queued, sent;
    bool sending;
    bool stopped;
};

static void drop_attributes(void *context, struct node *node)
{
    const struct notifier *notifier = context;
    fuse_lowlevel_notify_inval_inode(notifier->mount->session, id_of(notifier->mount, node), -1, 0);
}

static void drop_name(void *context, struct node *folder, const char *name)
{
    struct notifier *notifier = context;
    fuse_ino_t id = id_of(notifier->mount, folder);
    WITH_LOCK(&notifier->lock);
    const struct notice *last = g_queue_peek_tail(&notifier->notices);
    if (notifier->stopped || (last && last->id == id && strcmp(last->name, name) == 0))
        return;
    size_t size = strlen(name) + 1;
    struct notice *notice = g_malloc(sizeof *notice + size);
    notice->id = id;
    memcpy(notice->name, name, size);
    g_queue_push_tail(&notifier->notices, notice);
    notifier->queued++;
    pthread_cond_broadcast(&notifier->wake);
}

static void drop_pages(void *context, struct node *node)
{
    drop_name(context, node, "");
}

static void wait_until_sent(void *context)
{
    struct notifier *notifier = context;
    WITH_LOCK(&notifier->lock);
    for (uint64_t goal = notifier->queued; notifier->sent < goal && !notifier->stopped;)
        pthread_cond_wait(&notifier->wake, &notifier->lock);
}

static void send_notice(struct fuse_session *session, const struct notice *notice)
{
    if (*notice->name)
        fuse_lowlevel_notify_inval_entry(session, notice->id, notice->name, strlen(notice->name));
    else
        fuse_lowlevel_notify_inval_inode(session, notice->id, 0, 0);
}

static void *send_notices(void *argument)
{
    struct notifier *notifier = argument;
    WITH_LOCK(&notifier->lock);
    while (!notifier->stopped) {
        g_autofree struct notice *notice = g_queue_pop_head(&notifier->notices);
        if (!notice) {
            pthread_cond_wait(&notifier->wake, &notifier->lock);
            continue;
        }
        notifier->sending = true;
        WITHOUT_LOCK(&notifier->lock)
            send_notice(notifier->mount->session, notice);
        notifier->sending = false;
        notifier->sent++;
        pthread_cond_broadcast(&notifier->wake);
    }
    return NULL;
}

struct notifier *notifier_new(struct mount *mount)
{
    struct notifier *notifier = g_new0(struct notifier, 1);
    notifier->mount = mount;
    notifier->kernel =
        (struct kernel_cache){drop_attributes, drop_pages, drop_name, wait_until_sent, notifier};
    pthread_mutex_init(&notifier->lock, NULL);
    pthread_cond_init(&notifier->wake, NULL);
    notifier->thread = thread_start("notifier", send_notices, notifier);
    return notifier;
}

const struct kernel_cache *notifier_kernel(const struct notifier *notifier)
{
    return &notifier->kernel;
}

bool notifier_stop(struct notifier *notifier)
{
    WITH_LOCK(&notifier->lock);
    notifier->stopped = true;
    g_queue_clear_full(&notifier->notices, g_free);
    pthread_cond_broadcast(&notifier->wake);
    return notifier->sending;
}

void notifier_free(struct notifier *notifier)
{
    if (!notifier)
        return;
    notifier_stop(notifier);
    pthread_join(notifier->thread, NULL);
    pthread_cond_destroy(&notifier->wake);
    pthread_mutex_destroy(&notifier->lock);
    g_free(notifier);
}

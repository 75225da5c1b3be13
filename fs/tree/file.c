#include "fs/tree/file.h"

#include "fs/tree/prefetch.h"
#include "fs/tree/standby.h"
#include "fs/tree/whole.h"
#include "fs/tree/writeback/debt.h"

#include <fcntl.h>

static struct file *file_of(const struct node *node)
{
    return S_ISREG(node->mode) ? node->file : NULL;
}

struct file *file_visit(struct tree *tree, struct node *node)
{
    if (!node->file) {
        node->file = g_new0(struct file, 1);
        node->file->tree = tree;
        node->file->node = node_ref(node);
        node->file->link.data = node->file;
        g_queue_push_tail_link(&tree->files, &node->file->link);
    }
    node->file->visitors++;
    return node->file;
}

void file_close_content(struct file *file)
{
    if (!file->content)
        return;
    file->node->scattered = (float)content_get_timing(file->content).scattered;
    content_close(g_steal_pointer(&file->content));
    ledger_settle(cache_ledger(file->tree->cache), file->ticket, NULL);
    file->ticket = 0;
    pthread_cond_broadcast(&file->tree->transfer.progress);
}

void file_leave(struct file *file)
{
    struct tree *tree = file->tree;
    if (--file->visitors > 0 || file->handles.length > 0)
        return;
    remote_release(g_steal_pointer(&file->reader));
    if (file->content && !tree->ending && content_linger(file->content))
        return;
    file_close_content(file);
    if (file->guessed)
        prefetch_note_guess_ended(tree, file->guessed);
    g_queue_unlink(&tree->files, &file->link);
    file->node->file = NULL;
    node_unref(tree, file->successor);
    node_unref(tree, file->node);
    g_free(file);
}

struct handle *file_add_handle(struct file *file, bool reads, bool writes, struct opening *opening)
{
    struct node *node = file->node;
    struct handle *handle = g_new(struct handle, 1);
    *handle = (struct handle){.node = node,
                              .link.data = handle,
                              .reads = reads,
                              .writes = writes,
                              .pages = node->pages,
                              .failures = file->failures};
    g_queue_push_tail_link(&file->handles, &handle->link);
    file->readers += reads;
    file->writers += writes;
    *opening = (struct opening){
        .handle = handle,
        .keep_pages = node->kernel_pages == node->pages,
        .direct = node->sizeless,
        .writable = writes,
    };
    return handle;
}

void file_note_opened(const struct handle *handle)
{
    if (handle->pages == handle->node->pages)
        handle->node->kernel_pages = handle->pages;
}

void file_remove_handle(struct handle *handle)
{
    struct file *file = handle->node->file;
    g_queue_unlink(&file->handles, &handle->link);
    file->readers -= handle->reads;
    file->writers -= handle->writes;
    if (file->handles.length == 0 && file->content)
        content_note_closed(file->content);
    for (size_t i = 0; i < G_N_ELEMENTS(handle->remotes); i++)
        remote_release(handle->remotes[i]);
    g_free(handle);
}

struct draft *file_draft(const struct node *node)
{
    return file_of(node) ? node->file->draft : NULL;
}

bool file_is_open(const struct node *node)
{
    return file_of(node) && node->file->handles.length > 0;
}

bool file_is_local(const struct node *node)
{
    return file_of(node) && node->file->local;
}

uint64_t file_size(const struct node *node)
{
    if (file_draft(node))
        return draft_size(node->file->draft);
    /* With its name, a file that was never sent has lost the version that its readers have. */
    if (!node->entries && file_of(node) && node->file->content)
        return content_size(node->file->content);
    return node->version.size;
}

struct remote *file_writing_remote(const struct node *node)
{
    struct remote *found = NULL;
    for (GList *link = file_of(node) ? node->file->handles.head : NULL; link; link = link->next) {
        const struct handle *handle = link->data;
        struct remote *remote = handle->remotes[handle->remotes[0] == NULL];
        if (remote && (!found || found->error))
            found = remote;
    }
    return found;
}

void file_expect_mtime(const struct node *node, int64_t mtime)
{
    if (file_of(node) && node->file->content)
        content_expect_mtime(node->file->content, mtime);
}

bool file_has_writers(const struct node *node)
{
    return file_of(node) && node->file->writers > 0;
}

bool file_has_only_readers(const struct node *node)
{
    return file_is_open(node) && !file_has_writers(node);
}

void file_drop_pages(struct tree *tree, struct node *node)
{
    /* The next open drops them. Only for those who have it open now is the kernel told at once. */
    node->pages++;
    if (node->file && node->file->readers > 0)
        kernel_drop_pages(tree, node);
}

void file_forget_bytes(struct tree *tree, struct node *node)
{
    cache_drop(tree->cache, node->copy);
    standby_drop(tree, node);
    node->pages++;
    if (!node->file)
        return;
    struct file *file = file_visit(tree, node);
    file_close_content(file);
    if (file->draft)
        draft_restart(file->draft, node->version.size, NULL);
    file_leave(file);
}

void file_note_replaced(struct tree *tree, struct node *node, bool grew)
{
    file_forget_bytes(tree, node);
    file_drop_pages(tree, node);
    kernel_drop_attributes(tree, node);
    node->key = 0;
    node->doubted_since = 0;
    node->seconds = node->first_byte = node->scattered = 0;
    if (!node->file)
        return;
    if (node->entries)
        remote_release(g_steal_pointer(&node->file->reader));
    for (GList *link = node->file->handles.head; link; link = link->next) {
        struct handle *handle = link->data;
        handle->stale |= !handle->writes && !grew && !node->file->draft;
        handle->replaced |= handle->stored;
    }
}

struct node *file_supersede(struct tree *tree, struct node *node)
{
    struct file *file = node->file;
    if (copy_is_whole(node->copy))
        supply_content(file); /* which keeps the copy for the readers, once it is dropped */
    struct node *newer = node_supersede(tree, node);
    for (GList *link = tree->files.head; link; link = link->next) {
        struct file *follower = link->data;
        if (follower == file || follower->successor == node) {
            node_unref(tree, follower->successor);
            follower->successor = node_ref(newer);
        }
    }
    return newer;
}

static struct remote *readable_remote(const struct file *file)
{
    for (GList *link = file->handles.head; link; link = link->next) {
        const struct handle *handle = link->data;
        for (size_t i = 0; i < G_N_ELEMENTS(handle->remotes); i++) {
            struct remote *remote = handle->remotes[i];
            if (remote && !remote->error && (remote->flags & O_ACCMODE) == O_RDWR)
                return remote;
        }
    }
    return file->content ? content_remote(file->content) : NULL;
}

/* One name of several may have been given away, and it need not be the one that a program used. */
static bool may_be_another_file(const struct errand *errand, bool owed_times)
{
    const struct node *node = errand->node;
    struct backend_attr attr = errand->call.attr;
    if (owed_times) /* the mtime may be our own doing */
        attr.known &= ~BACKEND_MTIME;
    return node->entries && node->entries->next && !file_writing_remote(node) &&
           !node_owes_bytes(node) && !errand_is_overtaken(errand, node) &&
           attr_is_news(node, &attr);
}

int file_open_by_name(struct file *file, const struct caller *caller, int flags,
                      struct remote **remote)
{
    bool writes = (flags & O_ACCMODE) != O_RDONLY;
    int error = writes ? errand_wait_to_change(file->tree, caller, file->node)
                       : errand_wait_for_way(file->tree, caller, file->node);
    if (error)
        return error;
    bool owed_times = file->node->debt && file->node->debt->attrs & ATTR_TIMES;
    struct errand *errand = errand_new(file->tree, sizeof *errand, file->node->entries, NULL, NULL);
    struct remote *opened = remote_open(&errand->call, errand->path, flags, 0, BACKEND_BULK);
    error = call_wait(&errand->call, caller, writes);
    if (!error && writes && may_be_another_file(errand, owed_times))
        error = -ESTALE;
    call_release(&errand->call);
    if (!error && !*remote)
        *remote = g_steal_pointer(&opened);
    remote_release(opened);
    return error == -ENOENT ? -ESTALE : error;
}

int file_open_reader(struct file *file, const struct caller *caller)
{
    if (!file->reader)
        file->reader = remote_share(readable_remote(file));
    /* The server has another version than ours, whose copy was lost. */
    if (node_owes_bytes(file->node) || file->local)
        return -EIO;
    int error = file->reader ? 0 : file_open_by_name(file, caller, O_RDONLY, &file->reader);
    return file->reader ? 0 : error;
}

int file_open_remote(struct handle *handle, const struct caller *caller, bool append)
{
    int error = whole_reopen(handle, caller, append);
    if (error || handle->remotes[append])
        return error;
    return file_open_by_name(handle->node->file, caller, O_WRONLY | (append ? O_APPEND : 0),
                             &handle->remotes[append]);
}

/* A writer that may yet need to write in place: to a mapping, or because write-back left it be. */
static struct handle *writer_without_remote(const struct file *file)
{
    for (GList *link = file->handles.head; link; link = link->next) {
        struct handle *handle = link->data;
        if (handle->writes && !handle->remotes[0] && (handle->reads || !handle->remotes[1]))
            return handle;
    }
    return NULL;
}

static int supply_writers(struct file *file, const struct caller *caller)
{
    struct remote *remote = NULL;
    int error =
        writer_without_remote(file) ? file_open_by_name(file, caller, O_WRONLY, &remote) : 0;
    for (struct handle *handle; remote && !file->local && (handle = writer_without_remote(file));)
        handle->remotes[0] = remote_share(remote);
    remote_release(remote);
    return error;
}

int file_prepare_removal(struct tree *tree, const struct caller *caller, struct node *node)
{
    standby_drop(tree, node);
    if (!file_is_open(node) || file_is_local(node))
        return 0;
    struct file *file = file_visit(tree, node);
    bool in_copy = !file->draft && copy_is_whole(node->copy) && !file_writing_remote(node);
    if (!file->draft && copy_is_whole(node->copy))
        supply_content(file);
    int error = in_copy || file->readers == 0 ? 0 : file_open_reader(file, caller);
    if (!in_copy && error != -EINTR)
        error = supply_writers(file, caller);
    file_leave(file);
    return error == -EINTR ? error : 0;
}

void file_close_all(struct tree *tree)
{
    standby_expire(tree, true);
    g_autoptr(GPtrArray) files = g_ptr_array_new();
    for (GList *link = tree->files.head; link; link = link->next)
        g_ptr_array_add(files, file_visit(tree, ((struct file *)link->data)->node));
    for (unsigned i = 0; i < files->len; i++) {
        struct file *file = files->pdata[i];
        while (file->handles.head)
            file_release(file->handles.head->data);
        file_leave(file);
    }
}

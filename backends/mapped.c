#include "backends/mapped.h"

#include "backends/mapped_ids.h"
#include "backends/relative_link.h"

#include <stdatomic.h>
#include <sys/stat.h>
#include <unistd.h>

struct mapped {
    struct backend backend;
    struct backend *inner;
    struct mapped_settings settings;
    uint32_t own_uid, own_gid;
    struct id_table *uids, *gids; /* NULL without a file */
};

/* An operation that is with the inner backend. */
struct relay {
    struct mapped *mapped;
    struct backend_done done;
    char *path; /* where the reply needs it */
};

/* One of the two kinds of id, as it is mapped just now. */
struct id_view {
    const struct id_table *table;
    bool is_strict;
    bool maps_account, knows_account;
    uint32_t own, account;
    bool is_fixed;
    uint32_t fixed;
};

struct view {
    const struct mapped_settings *settings;
    struct id_view user, group;
};

static struct mapped *mapped_of(struct backend *backend)
{
    return (struct mapped *)backend;
}

static struct backend *inner_of(struct backend *backend)
{
    return mapped_of(backend)->inner;
}

static struct view view_of(const struct mapped *mapped)
{
    const struct mapped_settings *settings = &mapped->settings;
    struct backend_state state = {0};
    bool by_user = settings->ids == MAPPED_IDS_USER;
    bool is_strict = !settings->ignore_unmapped;
    if (by_user)
        mapped->inner->ops->get_state(mapped->inner, &state);
    return (struct view){
        settings,
        {mapped->uids, is_strict, by_user, state.knows_account, mapped->own_uid, state.account_uid,
         settings->has_uid, settings->uid},
        {mapped->gids, is_strict, by_user, state.knows_account, mapped->own_gid, state.account_gid,
         settings->has_gid, settings->gid},
    };
}

/* Turns a remote id into the one shown. One that may not be shown is dropped, and gives -EPERM. */
static int show_id(const struct id_view *view, unsigned *known, unsigned field, uint32_t *id)
{
    if (view->is_fixed) {
        *known |= field;
        *id = view->fixed;
    } else if (view->maps_account && view->knows_account && *id == view->account) {
        *id = view->own;
    } else if (view->table && (*known & field) && !id_table_to_local(view->table, id) &&
               view->is_strict) {
        *known &= ~field;
        return -EPERM;
    }
    return 0;
}

static int show(const struct view *view, struct backend_attr *attr)
{
    if (attr->known == 0)
        return 0;
    if (view->settings->has_umask && !S_ISLNK(attr->mode))
        attr->mode = (attr->mode & S_IFMT) | (ACCESSPERMS & ~view->settings->umask);
    int user = show_id(&view->user, &attr->known, BACKEND_UID, &attr->uid);
    int group = show_id(&view->group, &attr->known, BACKEND_GID, &attr->gid);
    return user ? user : group;
}

/* Turns an id that is being set into the remote one. */
static int send_id(const struct id_view *view, unsigned *known, unsigned field, uint32_t *id)
{
    if (!(*known & field))
        return 0;
    bool is_own = view->maps_account && *id == view->own;
    /* Where the shown id stands for one that we do not know, setting it means "as it is". */
    if ((view->is_fixed && *id == view->fixed) || (is_own && !view->knows_account))
        *known &= ~field;
    else if (is_own)
        *id = view->account;
    else if (view->table && !id_table_to_remote(view->table, id) && view->is_strict)
        return -EPERM;
    return 0;
}

static int send_ids(const struct mapped *mapped, struct backend_attr *attr)
{
    struct view view = view_of(mapped);
    int error = send_id(&view.user, &attr->known, BACKEND_UID, &attr->uid);
    return error ? error : send_id(&view.group, &attr->known, BACKEND_GID, &attr->gid);
}

static struct backend_done
relay_path(struct backend *backend, struct backend_done done, const char *path,
           void (*call)(void *context, const struct backend_reply *reply))
{
    struct relay *relay = g_new(struct relay, 1);
    *relay = (struct relay){mapped_of(backend), done, g_strdup(path)};
    return (struct backend_done){call, relay};
}

static struct backend_done relay(struct backend *backend, struct backend_done done,
                                 void (*call)(void *context, const struct backend_reply *reply))
{
    return relay_path(backend, done, NULL, call);
}

static void pass_on(struct relay *relay, const struct backend_reply *reply, int error)
{
    if (relay->done.call)
        relay->done.call(relay->done.context,
                         error ? &(struct backend_reply){.error = error} : reply);
    g_free(relay->path);
    g_free(relay);
}

/* For an operation that has done its work, whoever owns the file. */
static void show_result(void *context, const struct backend_reply *reply)
{
    struct view view = view_of(((struct relay *)context)->mapped);
    struct backend_reply shown = *reply;
    show(&view, &shown.attr);
    pass_on(context, &shown, 0);
}

static void show_look(void *context, const struct backend_reply *reply)
{
    struct view view = view_of(((struct relay *)context)->mapped);
    struct backend_reply shown = *reply;
    pass_on(context, &shown, show(&view, &shown.attr));
}

/* A harmless look stands in for a refused change, since `done` must come from the backend. */
static void refuse(void *context, const struct backend_reply *reply)
{
    pass_on(context, reply, reply->error ? reply->error : -EPERM);
}

static bool leads_nowhere(int error)
{
    return error == -ENOENT || error == -ENOTDIR || error == -ELOOP || error == -EACCES;
}

/* A link that cannot be followed is shown as a link, so that it can be removed. */
static void show_followed(void *context, const struct backend_reply *reply)
{
    struct relay *relay = context;
    struct backend *inner = relay->mapped->inner;
    if (leads_nowhere(reply->error))
        inner->ops->lstat(inner, relay->path, (struct backend_done){show_look, relay});
    else
        show_look(relay, reply);
}

/* A listing of our own, which may wait for its links to be followed. */
struct listing {
    struct relay *relay;
    struct backend_reply reply;
    struct backend_entry *entries;
    GStringChunk *names;
    atomic_uint unfollowed;
    atomic_int error;
};

struct following {
    struct listing *listing;
    struct backend_entry *entry;
};

static void release_listing(struct listing *listing)
{
    if (--listing->unfollowed > 0)
        return;
    struct view view = view_of(listing->relay->mapped);
    int error = listing->error;
    show(&view, &listing->reply.attr);
    for (size_t i = 0; i < listing->reply.entry_count && !error; i++)
        error = show(&view, &listing->entries[i].attr);
    pass_on(listing->relay, &listing->reply, error);
    g_string_chunk_free(listing->names);
    g_free(listing->entries);
    g_free(listing);
}

static void entry_followed(void *context, const struct backend_reply *reply)
{
    g_autofree struct following *following = context;
    if (!reply->error)
        following->entry->attr = reply->attr;
    else if (!leads_nowhere(reply->error))
        following->listing->error = reply->error;
    release_listing(following->listing);
}

static void follow_entry(struct listing *listing, struct backend_entry *entry)
{
    struct backend *inner = listing->relay->mapped->inner;
    g_autofree char *path = g_build_path("/", listing->relay->path, entry->name, NULL);
    struct following *following = g_new(struct following, 1);
    *following = (struct following){listing, entry};
    listing->unfollowed++;
    inner->ops->stat(inner, path, (struct backend_done){entry_followed, following});
}

static void show_listing(void *context, const struct backend_reply *reply)
{
    struct listing *listing = g_new0(struct listing, 1);
    listing->relay = context;
    listing->reply = *reply;
    listing->reply.entries = listing->entries =
        g_memdup2(reply->entries, reply->entry_count * sizeof *reply->entries);
    listing->names = g_string_chunk_new(4096);
    listing->unfollowed = 1;
    for (size_t i = 0; listing->relay->mapped->settings.follow_symlinks && i < reply->entry_count;
         i++) {
        struct backend_entry *entry = &listing->entries[i];
        entry->name = g_string_chunk_insert(listing->names, entry->name);
        if (S_ISLNK(entry->attr.mode))
            follow_entry(listing, entry);
    }
    release_listing(listing);
}

static void show_target(void *context, const struct backend_reply *reply)
{
    struct relay *relay = context;
    struct backend_state state;
    relay->mapped->inner->ops->get_state(relay->mapped->inner, &state);
    g_autofree char *relative = !reply->error && state.folder
                                    ? relative_link(state.folder, relay->path, reply->target)
                                    : NULL;
    struct backend_reply shown = *reply;
    shown.target = relative ? relative : reply->target;
    pass_on(relay, &shown, 0);
}

static void op_lstat(struct backend *backend, const char *path, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    if (mapped_of(backend)->settings.follow_symlinks)
        inner->ops->stat(inner, path, relay_path(backend, done, path, show_followed));
    else
        inner->ops->lstat(inner, path, relay(backend, done, show_look));
}

static void op_readlink(struct backend *backend, const char *path, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    if (mapped_of(backend)->settings.transform_symlinks)
        done = relay_path(backend, done, path, show_target);
    inner->ops->readlink(inner, path, done);
}

static void op_setstat(struct backend *backend, const char *path, const struct backend_attr *attr,
                       bool is_link, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    struct backend_attr sent = *attr;
    if (send_ids(mapped_of(backend), &sent) < 0)
        inner->ops->lstat(inner, path, relay(backend, done, refuse));
    else
        inner->ops->setstat(inner, path, &sent, is_link, relay(backend, done, show_result));
}

static void op_fsetstat(struct backend *backend, struct backend_file *file,
                        const struct backend_attr *attr, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    struct backend_attr sent = *attr;
    if (send_ids(mapped_of(backend), &sent) < 0)
        inner->ops->fstat(inner, file, relay(backend, done, refuse));
    else
        inner->ops->fsetstat(inner, file, &sent, relay(backend, done, show_result));
}

static struct backend_file *op_open(struct backend *backend, const char *path, int flags,
                                    uint32_t mode, enum backend_lane lane, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    return inner->ops->open(inner, path, flags, mode, lane, relay(backend, done, show_result));
}

static void op_stat(struct backend *backend, const char *path, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->stat(inner, path, relay(backend, done, show_look));
}

static void op_list(struct backend *backend, const char *path, enum backend_lane lane,
                    struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->list(inner, path, lane, relay_path(backend, done, path, show_listing));
}

static void op_statfs(struct backend *backend, const char *path, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->statfs(inner, path, done);
}

static void op_mkdir(struct backend *backend, const char *path, uint32_t mode,
                     struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->mkdir(inner, path, mode, relay(backend, done, show_result));
}

static void op_symlink(struct backend *backend, const char *target, const char *path,
                       struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->symlink(inner, target, path, relay(backend, done, show_result));
}

static void op_link(struct backend *backend, const char *existing, const char *path,
                    struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->link(inner, existing, path, relay(backend, done, show_result));
}

static void op_unlink(struct backend *backend, const char *path, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->unlink(inner, path, done);
}

static void op_rmdir(struct backend *backend, const char *path, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->rmdir(inner, path, done);
}

static void op_rename(struct backend *backend, const char *from, const char *to, bool replace,
                      struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->rename(inner, from, to, replace, done);
}

static void op_read(struct backend *backend, struct backend_file *file, uint64_t offset,
                    void *buffer, size_t length, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->read(inner, file, offset, buffer, length, relay(backend, done, show_result));
}

static void op_write(struct backend *backend, struct backend_file *file, uint64_t offset,
                     const void *data, size_t length, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->write(inner, file, offset, data, length, done);
}

static void op_fstat(struct backend *backend, struct backend_file *file, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->fstat(inner, file, relay(backend, done, show_result));
}

static void op_fsync(struct backend *backend, struct backend_file *file, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->fsync(inner, file, done);
}

static void op_copy(struct backend *backend, struct backend_file *from, uint64_t from_offset,
                    struct backend_file *to, uint64_t to_offset, uint64_t length,
                    struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->copy(inner, from, from_offset, to, to_offset, length, done);
}

static void op_close(struct backend *backend, struct backend_file *file, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->close(inner, file, done);
}

static void op_find_account(struct backend *backend, bool may_write)
{
    inner_of(backend)->ops->find_account(inner_of(backend), may_write);
}

static int op_start(struct backend *backend, struct problem *problem)
{
    return inner_of(backend)->ops->start(inner_of(backend), problem);
}

static void op_stop(struct backend *backend)
{
    inner_of(backend)->ops->stop(inner_of(backend));
}

static void op_get_state(struct backend *backend, struct backend_state *state)
{
    inner_of(backend)->ops->get_state(inner_of(backend), state);
}

static void op_free(struct backend *backend)
{
    struct mapped *mapped = mapped_of(backend);
    mapped->inner->ops->free(mapped->inner);
    id_table_free(mapped->uids);
    id_table_free(mapped->gids);
    g_free(mapped);
}

static const struct backend_ops ops = {
    .find_account = op_find_account,
    .start = op_start,
    .stop = op_stop,
    .free = op_free,
    .get_state = op_get_state,
    .lstat = op_lstat,
    .stat = op_stat,
    .list = op_list,
    .readlink = op_readlink,
    .statfs = op_statfs,
    .mkdir = op_mkdir,
    .symlink = op_symlink,
    .link = op_link,
    .setstat = op_setstat,
    .unlink = op_unlink,
    .rmdir = op_rmdir,
    .rename = op_rename,
    .open = op_open,
    .read = op_read,
    .write = op_write,
    .fstat = op_fstat,
    .fsetstat = op_fsetstat,
    .fsync = op_fsync,
    .copy = op_copy,
    .close = op_close,
};

static int read_tables(struct mapped *mapped, struct problem *problem)
{
    const struct mapped_settings *settings = &mapped->settings;
    if (!settings->uid_file && !settings->gid_file)
        return problem_set(problem, -EINVAL, "idmap=file has no file; add uidfile= or gidfile=");
    int error = 0;
    if (settings->uid_file)
        error = id_table_read(settings->uid_file, ID_USERS, settings->ignore_unmapped,
                              &mapped->uids, problem);
    if (settings->gid_file && !error)
        error = id_table_read(settings->gid_file, ID_GROUPS, settings->ignore_unmapped,
                              &mapped->gids, problem);
    return error;
}

int mapped_backend_new(const struct mapped_settings *settings, struct backend *inner,
                       struct backend **backend, struct problem *problem)
{
    if (settings->ids == MAPPED_IDS_NONE && !settings->has_uid && !settings->has_gid &&
        !settings->has_umask && !settings->follow_symlinks && !settings->transform_symlinks) {
        *backend = inner;
        return 0;
    }
    struct mapped *mapped = g_new(struct mapped, 1);
    *mapped = (struct mapped){{&ops}, inner, *settings, getuid(), getgid(), NULL, NULL};
    int error = settings->ids == MAPPED_IDS_FILE ? read_tables(mapped, problem) : 0;
    if (error) {
        op_free(&mapped->backend);
        return error;
    }
    if (settings->ids == MAPPED_IDS_USER)
        inner->ops->find_account(inner, !settings->read_only);
    *backend = &mapped->backend;
    return 0;
}

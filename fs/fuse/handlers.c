/* One function for each kind of request: it calls the tree, and replies. */
#include "fs/fuse/session.h"

#include "base/clock.h"

#include <fcntl.h>
#include <stdio.h>

/* Reads that are ahead of their programs. With few, the slow ones would hold up the hits. */
#define MOST_BACKGROUND 4096
/* The kernel reads a timeout as jiffies, in which far more than this would overflow. */
#define LONGEST_VALIDITY 1e7

static void on_init(void *context, struct fuse_conn_info *connection)
{
    (void)context;
    connection->want |= connection->capable & FUSE_CAP_SPLICE_WRITE;
    /*
     * The tree says itself when pages are out of date, and a new mtime alone does not mean that.
     * Set-id bits are left to the kernel, since the server may not be one that clears them.
     */
    connection->want &= ~(unsigned)(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_READDIRPLUS_AUTO |
                                    FUSE_CAP_SPLICE_READ | FUSE_CAP_HANDLE_KILLPRIV);
    connection->max_background = MOST_BACKGROUND;
    connection->congestion_threshold = MOST_BACKGROUND;
    connection->time_gran = 1;
}

static struct fuse_entry_param entry_of(const struct mount *mount, const struct view *view)
{
    double validity = MIN(view->valid_for, LONGEST_VALIDITY);
    return (struct fuse_entry_param){
        .ino = view->node ? id_of(mount, view->node) : 0,
        .attr = view->stat,
        .attr_timeout = validity,
        .entry_timeout = validity,
    };
}

static void reply_entry(const struct program *program, int error, const struct view *view)
{
    if (error) {
        fuse_reply_err(program->request, -error);
        return;
    }
    struct fuse_entry_param entry = entry_of(program->mount, view);
    if (fuse_reply_entry(program->request, &entry) != 0 && view->node)
        tree_forget(program->mount->tree, view->node, 1);
}

static void reply_attr(fuse_req_t request, int error, const struct view *view)
{
    if (error)
        fuse_reply_err(request, -error);
    else
        fuse_reply_attr(request, &view->stat, MIN(view->valid_for, LONGEST_VALIDITY));
}

/* Every handler begins so. */
#define BEGIN(request)                                                                             \
    struct program program = program_of(request);                                                  \
    struct mount *mount = program.mount;                                                           \
    const struct caller *caller = &program.caller

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    BEGIN(request);
    struct view view;
    reply_entry(&program, tree_lookup(mount->tree, caller, node_of(mount, parent), name, &view),
                &view);
}

static void on_forget(fuse_req_t request, fuse_ino_t id, uint64_t times)
{
    struct mount *mount = fuse_req_userdata(request);
    tree_forget(mount->tree, node_of(mount, id), times);
    fuse_reply_none(request);
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)info;
    BEGIN(request);
    struct view view;
    reply_attr(request, tree_getattr(mount->tree, caller, node_of(mount, id), &view), &view);
}

static struct attr_change change_of(const struct stat *attr, int which)
{
    /* A truncation moves the mtime by itself, also for one who may not set it. */
    if (which & FUSE_SET_ATTR_SIZE && which & FUSE_SET_ATTR_MTIME_NOW)
        which &= ~FUSE_SET_ATTR_MTIME;
    struct timespec now = clock_wall();
    return (struct attr_change){
        .which = (which & FUSE_SET_ATTR_SIZE ? BACKEND_SIZE : 0) |
                 (which & FUSE_SET_ATTR_MODE ? BACKEND_MODE : 0) |
                 (which & FUSE_SET_ATTR_UID ? BACKEND_UID : 0) |
                 (which & FUSE_SET_ATTR_GID ? BACKEND_GID : 0) |
                 (which & FUSE_SET_ATTR_ATIME ? BACKEND_ATIME : 0) |
                 (which & FUSE_SET_ATTR_MTIME ? BACKEND_MTIME : 0),
        .mode = attr->st_mode,
        .uid = attr->st_uid,
        .gid = attr->st_gid,
        .size = attr->st_size,
        .atime = which & FUSE_SET_ATTR_ATIME_NOW ? now : attr->st_atim,
        .mtime = which & FUSE_SET_ATTR_MTIME_NOW ? now : attr->st_mtim,
    };
}

static void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *attr, int which,
                       struct fuse_file_info *info)
{
    BEGIN(request);
    struct attr_change change = change_of(attr, which);
    struct handle *handle = change.which & BACKEND_SIZE ? opened_by(info) : NULL;
    struct view view;
    reply_attr(request,
               tree_setattr(mount->tree, caller, node_of(mount, id), handle, &change, &view),
               &view);
}

static void on_readlink(fuse_req_t request, fuse_ino_t id)
{
    BEGIN(request);
    g_autofree char *target = NULL;
    int error = tree_readlink(mount->tree, caller, node_of(mount, id), &target);
    if (error)
        fuse_reply_err(request, -error);
    else
        fuse_reply_readlink(request, target);
}

static void on_statfs(fuse_req_t request, fuse_ino_t id)
{
    (void)id;
    BEGIN(request);
    struct statvfs space;
    int error = tree_statfs(mount->tree, caller, &space);
    if (error)
        fuse_reply_err(request, -error);
    else
        fuse_reply_statfs(request, &space);
}

static void on_mknod(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                     dev_t device)
{
    (void)device;
    BEGIN(request);
    struct view view;
    struct opening opening;
    int error = S_ISREG(mode) ? tree_create(mount->tree, caller, node_of(mount, parent), name,
                                            O_WRONLY | O_EXCL, mode, &view, &opening)
                              : -EPERM;
    if (!error)
        tree_release(mount->tree, opening.handle);
    reply_entry(&program, error, &view);
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
    BEGIN(request);
    struct view view;
    reply_entry(&program,
                tree_mkdir(mount->tree, caller, node_of(mount, parent), name, mode, &view), &view);
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t parent, const char *name)
{
    BEGIN(request);
    struct view view;
    reply_entry(&program,
                tree_symlink(mount->tree, caller, node_of(mount, parent), name, target, &view),
                &view);
}

static void on_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent, const char *name)
{
    BEGIN(request);
    struct view view;
    int error =
        tree_link(mount->tree, caller, node_of(mount, id), node_of(mount, parent), name, &view);
    reply_entry(&program, error == -ENOTSUP ? -EPERM : error, &view);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    BEGIN(request);
    fuse_reply_err(request, -tree_unlink(mount->tree, caller, node_of(mount, parent), name));
}

static void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    BEGIN(request);
    fuse_reply_err(request, -tree_rmdir(mount->tree, caller, node_of(mount, parent), name));
}

static void on_rename(fuse_req_t request, fuse_ino_t parent, const char *name,
                      fuse_ino_t new_parent, const char *new_name, unsigned flags)
{
    BEGIN(request);
    int error = flags & ~(unsigned)RENAME_NOREPLACE
                    ? -EINVAL
                    : tree_rename(mount->tree, caller, node_of(mount, parent), name,
                                  node_of(mount, new_parent), new_name, flags == 0);
    fuse_reply_err(request, -error);
}

static void describe_opening(const struct mount *mount, const struct opening *opening,
                             struct fuse_file_info *info)
{
    info->fh = (uintptr_t)opening->handle;
    info->keep_cache = opening->keep_pages;
    info->direct_io = opening->direct || mount->settings->direct_io;
    info->noflush = !opening->writable;
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    BEGIN(request);
    struct opening opening;
    int error = tree_open(mount->tree, caller, node_of(mount, id), info->flags, &opening);
    if (error) {
        fuse_reply_err(request, -error);
        return;
    }
    describe_opening(mount, &opening, info);
    if (fuse_reply_open(request, info) != 0)
        tree_release(mount->tree, opening.handle);
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *info)
{
    BEGIN(request);
    struct view view;
    struct opening opening;
    int error = tree_create(mount->tree, caller, node_of(mount, parent), name, info->flags, mode,
                            &view, &opening);
    if (error) {
        fuse_reply_err(request, -error);
        return;
    }
    describe_opening(mount, &opening, info);
    struct fuse_entry_param entry = entry_of(mount, &view);
    if (fuse_reply_create(request, &entry, info) != 0) {
        tree_release(mount->tree, opening.handle);
        tree_forget(mount->tree, view.node, 1);
    }
}

static void reply_count(fuse_req_t request, int error, size_t count)
{
    if (error)
        fuse_reply_err(request, -error);
    else
        fuse_reply_write(request, count);
}

static void on_write(fuse_req_t request, fuse_ino_t id, const char *data, size_t size, off_t offset,
                     struct fuse_file_info *info)
{
    (void)id;
    BEGIN(request);
    bool append = info->flags & O_APPEND && !info->writepage;
    reply_count(request,
                tree_write(mount->tree, caller, opened_by(info), offset, data, size, append), size);
}

static void on_copy_file_range(fuse_req_t request, fuse_ino_t from, off_t from_offset,
                               struct fuse_file_info *from_info, fuse_ino_t to, off_t to_offset,
                               struct fuse_file_info *to_info, size_t size, int flags)
{
    (void)from;
    (void)to;
    (void)flags;
    BEGIN(request);
    size_t copied = 0;
    int error = tree_copy(mount->tree, caller, opened_by(from_info), from_offset,
                          opened_by(to_info), to_offset, size, &copied);
    reply_count(request, error, copied);
}

static void on_flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)id;
    BEGIN(request);
    fuse_reply_err(request, -tree_flush(mount->tree, caller, opened_by(info), false));
}

static void on_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *info)
{
    (void)id;
    (void)data_only;
    BEGIN(request);
    fuse_reply_err(request, -tree_flush(mount->tree, caller, opened_by(info), true));
}

static void on_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)id;
    struct mount *mount = fuse_req_userdata(request);
    tree_release(mount->tree, opened_by(info));
    fuse_reply_err(request, 0);
}

static void on_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    BEGIN(request);
    bool unchanged;
    struct listing *listing = tree_opendir(mount->tree, caller, node_of(mount, id), &unchanged);
    info->fh = (uintptr_t)listing;
    info->cache_readdir = true;
    info->keep_cache = unchanged;
    if (fuse_reply_open(request, info) != 0)
        tree_releasedir(mount->tree, listing);
}

struct page {
    const struct program *program;
    bool plus;
    char *bytes;
    size_t size, used;
};

static bool add_to_page(void *context, const char *name, const struct view *view, uint64_t next)
{
    struct page *page = context;
    fuse_req_t request = page->program->request;
    char *end = page->bytes + page->used;
    size_t left = page->size - page->used;
    struct fuse_entry_param entry = entry_of(page->program->mount, view);
    size_t needed = page->plus
                        ? fuse_add_direntry_plus(request, end, left, name, &entry, (off_t)next)
                        : fuse_add_direntry(request, end, left, name, &view->stat, (off_t)next);
    if (needed > left)
        return false;
    page->used += needed;
    return true;
}

static void read_folder(fuse_req_t request, size_t size, off_t offset,
                        const struct fuse_file_info *info, bool plus)
{
    BEGIN(request);
    g_autofree char *bytes = g_malloc(size);
    struct page page = {&program, plus, bytes, size, 0};
    int error =
        tree_readdir(mount->tree, caller, opened_by(info), offset, plus, add_to_page, &page);
    if (error)
        fuse_reply_err(request, -error);
    else
        fuse_reply_buf(request, bytes, page.used);
}

static void on_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                       struct fuse_file_info *info)
{
    (void)id;
    read_folder(request, size, offset, info, false);
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                           struct fuse_file_info *info)
{
    (void)id;
    read_folder(request, size, offset, info, true);
}

static void on_releasedir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)id;
    struct mount *mount = fuse_req_userdata(request);
    tree_releasedir(mount->tree, opened_by(info));
    fuse_reply_err(request, 0);
}

static void on_fsyncdir(fuse_req_t request, fuse_ino_t id, int data_only,
                        struct fuse_file_info *info)
{
    (void)id;
    (void)data_only;
    (void)info;
    const struct mount *mount = fuse_req_userdata(request);
    fuse_reply_err(request, -tree_sync_names(mount->tree));
}

static void on_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, void *argument,
                     struct fuse_file_info *info, unsigned flags, const void *input,
                     size_t input_size, size_t output_size)
{
    (void)argument;
    (void)info;
    (void)flags;
    (void)input;
    (void)input_size;
    const struct mount *mount = fuse_req_userdata(request);
    char address[MOUNT_ADDRESS_SIZE] = {0};
    if (id != FUSE_ROOT_ID || command != (unsigned)MOUNT_IOCTL_ADDRESS ||
        output_size < sizeof address) {
        fuse_reply_err(request, ENOTTY);
        return;
    }
    g_strlcpy(address, mount->settings->control_address, sizeof address);
    fuse_reply_ioctl(request, 0, address, sizeof address);
}

/* With no handler for locks, the kernel keeps them itself, and they hold within the mount. */
const struct fuse_lowlevel_ops mount_handlers = {
    .init = on_init,
    .lookup = on_lookup,
    .forget = on_forget,
    .getattr = on_getattr,
    .setattr = on_setattr,
    .readlink = on_readlink,
    .statfs = on_statfs,
    .mknod = on_mknod,
    .mkdir = on_mkdir,
    .symlink = on_symlink,
    .link = on_link,
    .unlink = on_unlink,
    .rmdir = on_rmdir,
    .rename = on_rename,
    .open = on_open,
    .create = on_create,
    .read = reads_handle,
    .write = on_write,
    .copy_file_range = on_copy_file_range,
    .flush = on_flush,
    .fsync = on_fsync,
    .release = on_release,
    .opendir = on_opendir,
    .readdir = on_readdir,
    .readdirplus = on_readdirplus,
    .releasedir = on_releasedir,
    .fsyncdir = on_fsyncdir,
    .ioctl = on_ioctl,
};

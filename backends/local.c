/* The backend's table: each operation becomes a task for local_queue.h. */
#include "backends/local.h"

#include "backends/local_queue.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

struct local {
    struct backend backend;
    struct local_queue *queue;
    uint32_t uid, gid;
};

static struct local_queue *queue_of(struct backend *backend)
{
    return ((struct local *)backend)->queue;
}

static struct local_file *file_of(struct backend_file *file)
{
    return (struct local_file *)file;
}

static char *name_of(const char *path)
{
    return g_strdup(*path ? path : ".");
}

static void add(struct backend *backend, local_run *run, struct backend_done done,
                struct local_task task)
{
    task.run = run;
    task.done = done;
    local_queue_add(queue_of(backend), &task);
}

static void op_lstat(struct backend *backend, const char *path, struct backend_done done)
{
    add(backend, local_stat, done,
        (struct local_task){.call = {.path = name_of(path), .flags = AT_SYMLINK_NOFOLLOW}});
}

static void op_stat(struct backend *backend, const char *path, struct backend_done done)
{
    add(backend, local_stat, done, (struct local_task){.call = {.path = name_of(path)}});
}

static void op_list(struct backend *backend, const char *path, enum backend_lane lane,
                    struct backend_done done)
{
    (void)lane;
    add(backend, local_list, done, (struct local_task){.call = {.path = name_of(path)}});
}

static void op_readlink(struct backend *backend, const char *path, struct backend_done done)
{
    add(backend, local_readlink, done, (struct local_task){.call = {.path = name_of(path)}});
}

static void op_statfs(struct backend *backend, const char *path, struct backend_done done)
{
    add(backend, local_statfs, done, (struct local_task){.call = {.path = name_of(path)}});
}

static void op_mkdir(struct backend *backend, const char *path, uint32_t mode,
                     struct backend_done done)
{
    add(backend, local_mkdir, done,
        (struct local_task){.call = {.path = name_of(path), .mode = mode}});
}

static void op_symlink(struct backend *backend, const char *target, const char *path,
                       struct backend_done done)
{
    add(backend, local_symlink, done,
        (struct local_task){.call = {.path = name_of(path), .source = g_strdup(target)}});
}

static void op_link(struct backend *backend, const char *existing, const char *path,
                    struct backend_done done)
{
    add(backend, local_link, done,
        (struct local_task){.call = {.path = name_of(path), .source = name_of(existing)}});
}

static void op_setstat(struct backend *backend, const char *path, const struct backend_attr *attr,
                       bool is_link, struct backend_done done)
{
    add(backend, local_setstat, done,
        (struct local_task){.call = {.path = name_of(path),
                                     .attr = *attr,
                                     .flags = is_link ? AT_SYMLINK_NOFOLLOW : 0}});
}

static void op_unlink(struct backend *backend, const char *path, struct backend_done done)
{
    add(backend, local_remove, done, (struct local_task){.call = {.path = name_of(path)}});
}

static void op_rmdir(struct backend *backend, const char *path, struct backend_done done)
{
    add(backend, local_remove, done,
        (struct local_task){.call = {.path = name_of(path), .flags = AT_REMOVEDIR}});
}

static void op_rename(struct backend *backend, const char *from, const char *to, bool replace,
                      struct backend_done done)
{
    add(backend, local_rename, done,
        (struct local_task){.call = {.path = name_of(to),
                                     .source = name_of(from),
                                     .flags = replace ? 0 : RENAME_NOREPLACE}});
}

static struct backend_file *op_open(struct backend *backend, const char *path, int flags,
                                    uint32_t mode, enum backend_lane lane, struct backend_done done)
{
    (void)lane;
    struct local_file *file = local_file_new();
    add(backend, local_open, done,
        (struct local_task){
            .call = {.path = name_of(path), .flags = flags, .mode = mode & ALLPERMS},
            .file = file});
    return (struct backend_file *)file;
}

static void op_read(struct backend *backend, struct backend_file *file, uint64_t offset,
                    void *buffer, size_t length, struct backend_done done)
{
    add(backend, local_read, done,
        (struct local_task){
            .call = {.offset = offset, .length = length}, .file = file_of(file), .buffer = buffer});
}

static void op_write(struct backend *backend, struct backend_file *file, uint64_t offset,
                     const void *data, size_t length, struct backend_done done)
{
    add(backend, local_write, done,
        (struct local_task){
            .call = {.offset = offset, .length = length}, .file = file_of(file), .data = data});
}

static void op_fstat(struct backend *backend, struct backend_file *file, struct backend_done done)
{
    add(backend, local_fstat, done, (struct local_task){.file = file_of(file)});
}

static void op_fsetstat(struct backend *backend, struct backend_file *file,
                        const struct backend_attr *attr, struct backend_done done)
{
    add(backend, local_fsetstat, done,
        (struct local_task){.call = {.attr = *attr}, .file = file_of(file)});
}

static void op_fsync(struct backend *backend, struct backend_file *file, struct backend_done done)
{
    add(backend, local_fsync, done, (struct local_task){.file = file_of(file)});
}

static void op_copy(struct backend *backend, struct backend_file *from, uint64_t from_offset,
                    struct backend_file *to, uint64_t to_offset, uint64_t length,
                    struct backend_done done)
{
    add(backend, local_copy, done,
        (struct local_task){
            .call = {.offset = to_offset, .source_offset = from_offset, .length = length},
            .file = file_of(to),
            .source = file_of(from)});
}

static void op_close(struct backend *backend, struct backend_file *file, struct backend_done done)
{
    add(backend, local_close, done, (struct local_task){.file = file_of(file)});
}

static void op_find_account(struct backend *backend, bool may_write)
{
    /* It is this process's, which the state always tells. */
    (void)backend;
    (void)may_write;
}

static int op_start(struct backend *backend, struct problem *problem)
{
    return local_queue_start(queue_of(backend), problem);
}

static void op_stop(struct backend *backend)
{
    local_queue_stop(queue_of(backend));
}

static void op_free(struct backend *backend)
{
    local_queue_free(queue_of(backend));
    g_free(backend);
}

static void op_get_state(struct backend *backend, struct backend_state *state)
{
    const struct local *local = (struct local *)backend;
    local_queue_get_state(local->queue, state);
    state->orders_setstat = state->can_copy = state->knows_account = true;
    state->account_uid = local->uid;
    state->account_gid = local->gid;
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

struct backend *local_backend_new(const char *folder, double timeout)
{
    struct local *local = g_new(struct local, 1);
    *local = (struct local){{&ops}, local_queue_new(folder, timeout), geteuid(), getegid()};
    return &local->backend;
}

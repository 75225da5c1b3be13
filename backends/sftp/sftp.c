/* The backend's table: each operation takes the lock and makes a job. client.h has the map. */
#include "backends/sftp/sftp.h"

#include "backends/sftp/link.h"
#include "backends/sftp/operations.h"
#include "base/io.h"
#include "base/lock.h"

#include <limits.h>
#include <string.h>
#include <sys/eventfd.h>

/* One for prompt requests, one for bulk data, and two more where a window limits that. */
#define DEFAULT_CONNECTIONS 4
/* For all listings under way: enough for about three million entries. */
#define LISTING_BUDGET (256U << 20)

static struct client *client_of(struct backend *backend)
{
    return (struct client *)backend;
}

static struct file *file_of(struct backend_file *file)
{
    return (struct file *)file;
}

static bool is_too_long(const char *path)
{
    return path && strlen(path) >= PATH_MAX;
}

static void launch(struct job *job, struct backend_done done)
{
    struct client *client = job->client;
    job->done = done;
    /* Servers hang up on a packet that is too long for them. */
    if (is_too_long(job->file ? job->file->path : job->path) || is_too_long(job->source))
        job->doom = -ENAMETOOLONG;
    sftp_link_need(client);
    sftp_client_settle(client);
    if (client->finished.head && !client->is_delivering)
        pthread_cond_signal(&client->keeper_wake);
}

static void op_lstat(struct backend *backend, const char *path, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_stat(client, path, false), done);
}

static void op_stat(struct backend *backend, const char *path, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_stat(client, path, true), done);
}

static void op_list(struct backend *backend, const char *path, enum backend_lane lane,
                    struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_list(client, path, lane), done);
}

static void op_readlink(struct backend *backend, const char *path, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_readlink(client, path), done);
}

static void op_statfs(struct backend *backend, const char *path, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_statfs(client, path), done);
}

static void op_mkdir(struct backend *backend, const char *path, uint32_t mode,
                     struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_mkdir(client, path, mode), done);
}

static void op_symlink(struct backend *backend, const char *target, const char *path,
                       struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_symlink(client, target, path), done);
}

static void op_link(struct backend *backend, const char *existing, const char *path,
                    struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_hardlink(client, existing, path), done);
}

static void op_setstat(struct backend *backend, const char *path, const struct backend_attr *attr,
                       bool is_link, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_setstat(client, path, attr, is_link), done);
}

static void op_unlink(struct backend *backend, const char *path, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_remove(client, path, false), done);
}

static void op_rmdir(struct backend *backend, const char *path, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_remove(client, path, true), done);
}

static void op_rename(struct backend *backend, const char *from, const char *to, bool replace,
                      struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_rename(client, from, to, replace), done);
}

static struct backend_file *op_open(struct backend *backend, const char *path, int flags,
                                    uint32_t mode, enum backend_lane lane, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    struct file *file = sftp_file_new(client, path, flags, lane);
    launch(sftp_open(file, mode), done);
    return (struct backend_file *)file;
}

static void op_read(struct backend *backend, struct backend_file *file, uint64_t offset,
                    void *buffer, size_t length, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_read(file_of(file), offset, buffer, length), done);
}

static void op_write(struct backend *backend, struct backend_file *file, uint64_t offset,
                     const void *data, size_t length, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_write(file_of(file), offset, data, length), done);
}

static void op_fstat(struct backend *backend, struct backend_file *file, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_fstat(file_of(file)), done);
}

static void op_fsetstat(struct backend *backend, struct backend_file *file,
                        const struct backend_attr *attr, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_fsetstat(file_of(file), attr), done);
}

static void op_fsync(struct backend *backend, struct backend_file *file, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_fsync(file_of(file)), done);
}

static void op_copy(struct backend *backend, struct backend_file *from, uint64_t from_offset,
                    struct backend_file *to, uint64_t to_offset, uint64_t length,
                    struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_copy(file_of(from), from_offset, file_of(to), to_offset, length), done);
}

static void op_close(struct backend *backend, struct backend_file *file, struct backend_done done)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    launch(sftp_close(file_of(file)), done);
}

static void op_find_account(struct backend *backend, bool may_write)
{
    struct client *client = client_of(backend);
    client->finds_account = true;
    client->may_write_for_account = may_write;
}

static int op_start(struct backend *backend, struct problem *problem)
{
    struct client *client = client_of(backend);
    client->cancel_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    bool has_all = client->cancel_fd >= 0;
    for (unsigned i = 0; has_all && i < client->settings.max_connections; i++) {
        client->connections[i].wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
        has_all = client->connections[i].wake_fd >= 0;
    }
    if (!has_all)
        return problem_set(problem, -EMFILE, "out of file descriptors; raise `ulimit -n`");
    return sftp_link_start(client, problem);
}

static void op_stop(struct backend *backend)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    sftp_link_stop(client);
}

static void op_free(struct backend *backend)
{
    struct client *client = client_of(backend);
    op_stop(backend);
    sftp_link_join(client);
    client->dialer->ops->free(client->dialer);
    for (unsigned i = 0; i < SFTP_MAX_CONNECTIONS; i++)
        io_close(&client->connections[i].wake_fd);
    io_close(&client->cancel_fd);
    pthread_cond_destroy(&client->keeper_wake);
    pthread_cond_destroy(&client->link_changed);
    pthread_mutex_destroy(&client->lock);
    g_free((char *)client->settings.folder);
    g_free((char *)client->settings.name);
    g_free(client->root);
    g_free(client);
}

static void op_get_state(struct backend *backend, struct backend_state *state)
{
    struct client *client = client_of(backend);
    WITH_LOCK(&client->lock);
    *state = (struct backend_state){
        .link = client->link,
        .orders_setstat = sftp_keeps_order(client) && !client->traits.refuses_fsetstat,
        .can_copy = sftp_offers(client, SFTP_COPY_DATA),
        .may_store_at_close = !client->traits.is_openssh && client->traits.keeps != KEEPS_BYTES,
        .requests = client->requests,
        .reconnects = client->reconnects,
        .folder = client->root && client->root[0] == '/' ? client->root : NULL,
        .knows_account = client->knows_account,
        .account_uid = client->account_uid,
        .account_gid = client->account_gid,
    };
    for (unsigned i = 0; i < client->started_connections; i++)
        state->connections += client->connections[i].state == CONNECTION_READY;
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

struct backend *sftp_backend_new(const struct sftp_settings *settings, struct dialer *dialer)
{
    struct client *client = g_new0(struct client, 1);
    client->backend.ops = &ops;
    client->settings = *settings;
    client->settings.folder = g_strdup(settings->folder ? settings->folder : "");
    client->settings.name = g_strdup(settings->name ? settings->name : "the server");
    unsigned connections = settings->max_connections;
    client->settings.max_connections =
        connections ? MIN(connections, SFTP_MAX_CONNECTIONS) : DEFAULT_CONNECTIONS;
    client->dialer = dialer;
    client->cancel_fd = -1;
    client->link = BACKEND_LINK_CONNECTING;
    client->listing_budget = LISTING_BUDGET;
    pthread_mutex_init(&client->lock, NULL);
    pthread_cond_init(&client->keeper_wake, NULL);
    pthread_cond_init(&client->link_changed, NULL);
    for (unsigned i = 0; i < SFTP_MAX_CONNECTIONS; i++)
        client->connections[i] = (struct connection){.client = client, .index = i, .wake_fd = -1};
    return &client->backend;
}

#include "fs/transfer/remote.h"

#include "base/clock.h"
#include "base/log.h"

#include <fcntl.h>
#include <string.h>

struct close_call {
    struct call call;
    char *path; /* if a failure could have lost data */
};

struct read_call {
    struct call call;
    void *buffer;
};

struct remote *remote_open(struct call *call, const char *path, int flags, uint32_t mode,
                           enum backend_lane lane)
{
    struct remote *remote = g_new(struct remote, 1);
    *remote = (struct remote){
        .transfer = call->transfer,
        .file = SUBMIT(call, open, path, flags, mode, lane),
        .path = g_strdup(path),
        .flags = flags,
        .references = 1,
    };
    return remote;
}

struct remote *remote_share(struct remote *remote)
{
    if (remote)
        remote->references++;
    return remote;
}

void remote_close(struct remote *remote, struct call *call)
{
    SUBMIT(call, close, remote->file);
    g_free(remote->path);
    g_free(remote);
}

static void closed(struct call *call, const struct backend_reply *reply)
{
    g_autofree char *path = ((struct close_call *)call)->path;
    bool lost_data = reply->error == -ENOSPC || reply->error == -EDQUOT || reply->error == -EIO;
    if (path && lost_data)
        log_error("the server took the writes to %s but failed to close it: %s; check the file",
                  path, strerror(-reply->error));
}

void remote_release(struct remote *remote)
{
    if (!remote || --remote->references > 0)
        return;
    struct close_call *closing = call_new(remote->transfer, sizeof *closing, closed, NULL);
    if ((remote->flags & O_ACCMODE) != O_RDONLY && !remote->error)
        closing->path = g_steal_pointer(&remote->path);
    remote_close(remote, &closing->call);
    call_release(&closing->call);
}

static void clear_read(struct call *call)
{
    g_free(((struct read_call *)call)->buffer);
}

int remote_read(struct remote *remote, const struct caller *caller, uint64_t offset, size_t length,
                GBytes **bytes)
{
    struct transfer *transfer = remote->transfer;
    struct read_call *reading = call_new(transfer, sizeof *reading, NULL, clear_read);
    reading->buffer = g_malloc(MAX(length, 1));
    double start = clock_now();
    SUBMIT(&reading->call, read, remote->file, offset, reading->buffer, length);
    int error = call_wait(&reading->call, caller, false);
    transfer->seconds_waited += clock_now() - start;
    if (!error) {
        transfer->bytes_fetched += reading->call.length;
        *bytes = g_bytes_new_take(g_steal_pointer(&reading->buffer), reading->call.length);
    }
    call_release(&reading->call);
    return error;
}

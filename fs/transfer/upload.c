#include "fs/transfer/upload.h"

#include "base/io.h"

#define WRITE_BYTES (UINT64_C(256) << 10)

struct upload {
    struct transfer *transfer;
    unsigned unanswered;
    uint64_t end;
    int error;
};

struct write_call {
    struct call call;
    struct upload *upload;
    void *data;
    size_t length;
};

/* Gives the parts to send, one for each call, starting with `*position` at 0. */
static bool next_range(const struct edits *edits, uint64_t size, unsigned *position,
                       struct range *range)
{
    unsigned count = edits->whole ? 1 : edits->ranges ? edits->ranges->len : 0;
    if (*position >= count)
        return false;
    *range = edits->whole ? (struct range){0, size}
                          : g_array_index(edits->ranges, struct range, *position);
    range->end = MIN(range->end, size);
    ++*position;
    return true;
}

static int locate(struct copy *copy, uint64_t offset, uint64_t length)
{
    int fd = store_locate(copy->store, offset, length);
    return fd == -ENOENT || fd == -ENODATA ? -EBADMSG : fd;
}

int upload_check(struct transfer *transfer, struct copy *copy, uint64_t size,
                 const struct edits *edits)
{
    int error = 0;
    WITHOUT_LOCK(&transfer->lock) {
        struct range range;
        for (unsigned at = 0; !error && next_range(edits, size, &at, &range);) {
            int fd =
                range.start < range.end ? locate(copy, range.start, range.end - range.start) : 0;
            error = MIN(fd, 0);
        }
    }
    return error;
}

static void written(struct call *call, const struct backend_reply *reply)
{
    struct write_call *write = (struct write_call *)call;
    struct upload *upload = write->upload;
    g_free(write->data);
    call->transfer->unsent -= write->length;
    call->transfer->bytes_uploaded += reply->error ? 0 : write->length;
    upload->unanswered--;
    upload->error = upload->error ? upload->error : reply->error;
}

static void send_part(struct upload *upload, struct remote *remote, struct copy *copy,
                      uint64_t offset, size_t length)
{
    struct transfer *transfer = upload->transfer;
    while (upload->unanswered > 0 && transfer_has_much_unsent(transfer))
        transfer_wait(transfer, NULL, false);
    g_autofree void *data = g_malloc(length);
    int error = 0;
    WITHOUT_LOCK(&transfer->lock) {
        int fd = locate(copy, offset, length);
        error = fd < 0 ? fd : io_read_at(fd, data, length, offset);
    }
    upload->error = upload->error ? upload->error : error;
    if (upload->error)
        return;
    struct write_call *write = call_new(transfer, sizeof *write, written, NULL);
    write->upload = upload;
    write->data = g_steal_pointer(&data);
    write->length = length;
    transfer->unsent += length;
    upload->unanswered++;
    upload->end = offset + length;
    SUBMIT(&write->call, write, remote->file, offset, write->data, length);
    call_release(&write->call);
}

struct upload *upload_start(struct remote *remote, struct copy *copy, uint64_t size,
                            const struct edits *edits)
{
    struct upload *upload = g_new0(struct upload, 1);
    upload->transfer = remote->transfer;
    struct range range;
    for (unsigned at = 0; next_range(edits, size, &at, &range);) {
        for (; range.start < range.end && !upload->error; range.start += WRITE_BYTES)
            send_part(upload, remote, copy, range.start, MIN(WRITE_BYTES, range.end - range.start));
    }
    return upload;
}

uint64_t upload_end(const struct upload *upload)
{
    return upload->end;
}

bool upload_has_failed(const struct upload *upload)
{
    return upload->error != 0;
}

int upload_finish(struct upload *upload)
{
    while (upload->unanswered > 0)
        transfer_wait(upload->transfer, NULL, false);
    int error = upload->error;
    g_free(upload);
    return error;
}

/*
 * Before 3.17.1, libfuse never tells the kernel that lookups in one folder may run side by side, so
 * one slow lookup holds up every other there. This sets that bit in the reply to INIT on its way
 * out, and passes everything else through.
 */
#include "fs/fuse/session.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static ssize_t read_request(int fd, void *buffer, size_t size, void *context)
{
    struct mount *mount = context;
    ssize_t count = read(fd, buffer, size);
    const struct fuse_in_header *header = buffer;
    if (count >= (ssize_t)sizeof *header && header->opcode == FUSE_INIT)
        mount->init_request = header->unique;
    return count;
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    const struct mount *mount = context;
    const struct fuse_out_header *header = parts[0].iov_base;
    if (count == 2 && header->unique != 0 && header->unique == mount->init_request &&
        parts[1].iov_len >= FUSE_COMPAT_22_INIT_OUT_SIZE)
        ((struct fuse_init_out *)parts[1].iov_base)->flags |= FUSE_PARALLEL_DIROPS;
    return writev(fd, parts, count);
}

static ssize_t splice_reply(int from, off_t *from_offset, int to, off_t *to_offset, size_t length,
                            unsigned flags, void *context)
{
    (void)context;
    return splice(from, from_offset, to, to_offset, length, flags);
}

int wire_install(struct fuse_session *session)
{
    static const struct fuse_custom_io io = {
        .read = read_request,
        .writev = write_reply,
        .splice_send = splice_reply,
    };
    return fuse_session_custom_io(session, &io, fuse_session_fd(session));
}

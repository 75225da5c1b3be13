#include "backends/local_call.h"

#include "base/io.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

G_DEFINE_AUTOPTR_CLEANUP_FUNC(DIR, closedir)

static int result_of(int returned)
{
    return returned < 0 ? -errno : 0;
}

static int look(int folder, const char *path, int flags, struct backend_attr *attr)
{
    struct stat status;
    if (fstatat(folder, path, &status, flags) < 0)
        return -errno;
    *attr = (struct backend_attr){
        .known = BACKEND_SIZE | BACKEND_MODE | BACKEND_UID | BACKEND_GID | BACKEND_ATIME |
                 BACKEND_MTIME | BACKEND_LINKS,
        .mode = status.st_mode,
        .uid = status.st_uid,
        .gid = status.st_gid,
        .links = (uint32_t)status.st_nlink,
        .mtime_nsec = (uint32_t)status.st_mtim.tv_nsec,
        .mtime = status.st_mtim.tv_sec,
        .atime = status.st_atim.tv_sec,
        .size = (uint64_t)status.st_size,
    };
    return 0;
}

/* Ends a call that made or changed `path`. */
static int look_after(struct local_call *call, int returned, int flags)
{
    if (returned < 0)
        return -errno;
    look(call->root, call->path, flags, &call->reply.attr);
    return 0;
}

int local_open_root(struct local_call *call)
{
    call->fd = open(call->path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    return result_of(call->fd);
}

int local_stat(struct local_call *call)
{
    return look(call->root, call->path, call->flags, &call->reply.attr);
}

int local_fstat(struct local_call *call)
{
    return look(call->fd, "", AT_EMPTY_PATH, &call->reply.attr);
}

static void add_entry(struct local_call *call, int folder, const struct dirent *found)
{
    if (strcmp(found->d_name, ".") == 0 || strcmp(found->d_name, "..") == 0)
        return;
    /* In a folder that may be read but not entered, the type is all that can be known. */
    struct backend_entry entry = {
        .attr = {.known = BACKEND_MODE,
                 .mode = found->d_type == DT_UNKNOWN ? S_IFREG : DTTOIF(found->d_type)},
    };
    if (look(folder, found->d_name, AT_SYMLINK_NOFOLLOW, &entry.attr) == -ENOENT)
        return;
    entry.name = g_string_chunk_insert(call->names, found->d_name);
    g_array_append_val(call->entries, entry);
}

int local_list(struct local_call *call)
{
    auto_fd fd = openat(call->root, call->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    g_autoptr(DIR) folder = fd < 0 ? NULL : fdopendir(fd);
    if (!folder)
        return -errno;
    fd = -1;
    look(dirfd(folder), "", AT_EMPTY_PATH, &call->reply.attr);
    call->entries = g_array_new(FALSE, FALSE, sizeof(struct backend_entry));
    call->names = g_string_chunk_new(4096);
    for (;;) {
        errno = 0;
        const struct dirent *found = readdir(folder);
        if (!found && errno)
            return -errno;
        if (!found)
            break;
        add_entry(call, dirfd(folder), found);
        call->steps++;
    }
    call->reply.entries = (const struct backend_entry *)(void *)call->entries->data;
    call->reply.entry_count = call->entries->len;
    return 0;
}

int local_readlink(struct local_call *call)
{
    call->reply.target = call->bytes = g_malloc0(PATH_MAX);
    return readlinkat(call->root, call->path, call->bytes, PATH_MAX - 1) < 0 ? -errno : 0;
}

int local_statfs(struct local_call *call)
{
    auto_fd fd = openat(call->root, call->path, O_PATH | O_CLOEXEC);
    struct statvfs space;
    if (fd < 0 || fstatvfs(fd, &space) < 0)
        return -errno;
    call->reply.space = (struct backend_space){
        .block_size = space.f_frsize,
        .blocks = space.f_blocks,
        .blocks_free = space.f_bfree,
        .blocks_available = space.f_bavail,
        .files = space.f_files,
        .files_free = space.f_ffree,
    };
    return 0;
}

int local_mkdir(struct local_call *call)
{
    int error = look_after(call, mkdirat(call->root, call->path, call->mode), AT_SYMLINK_NOFOLLOW);
    uint32_t mode = call->reply.attr.mode;
    uint32_t wanted = call->mode & (S_ISVTX | ACCESSPERMS);
    /* The caller's umask is in the mode already. Ours must not narrow it further. */
    if (!error && S_ISDIR(mode) && (wanted & ~mode))
        look_after(call, fchmodat(call->root, call->path, (mode & S_ISGID) | wanted, 0), 0);
    return error;
}

int local_symlink(struct local_call *call)
{
    return look_after(call, symlinkat(call->source, call->root, call->path), AT_SYMLINK_NOFOLLOW);
}

int local_link(struct local_call *call)
{
    return look_after(call, linkat(call->root, call->source, call->root, call->path, 0),
                      AT_SYMLINK_NOFOLLOW);
}

int local_remove(struct local_call *call)
{
    return result_of(unlinkat(call->root, call->path, call->flags));
}

int local_rename(struct local_call *call)
{
    int error = result_of(
        renameat2(call->root, call->source, call->root, call->path, (unsigned)call->flags));
    if (error != -EINVAL || call->flags == 0)
        return error;
    /* NFS takes no flags. */
    struct backend_attr attr;
    if (look(call->root, call->path, AT_SYMLINK_NOFOLLOW, &attr) == 0)
        return -EEXIST;
    return result_of(renameat(call->root, call->source, call->root, call->path));
}

/* Opens only files and folders: opening a FIFO may block, and opening a device may act on it. */
static int open_existing(const struct local_call *call, int flags)
{
    struct backend_attr attr = {0};
    if (look(call->root, call->path, 0, &attr) == 0 && !S_ISREG(attr.mode) && !S_ISDIR(attr.mode))
        return -ENXIO;
    int fd = openat(call->root, call->path, flags | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, call->mode);
    /* Only a file on which someone holds a lease says this. */
    if (fd < 0 && errno == EWOULDBLOCK)
        fd = openat(call->root, call->path, flags | O_NOCTTY | O_CLOEXEC, call->mode);
    return fd < 0 ? -errno : fd;
}

int local_open(struct local_call *call)
{
    int fd = -EEXIST;
    if (call->flags & O_CREAT) {
        fd = openat(call->root, call->path, call->flags | O_EXCL | O_CLOEXEC, call->mode);
        if (fd < 0)
            fd = -errno;
        else
            fchmod(fd, call->mode); /* as for a folder */
    }
    if (fd == -EEXIST && (call->flags & (O_CREAT | O_EXCL)) != (O_CREAT | O_EXCL))
        fd = open_existing(call, call->flags & ~O_EXCL);
    if (fd < 0)
        return fd;
    call->fd = fd;
    local_fstat(call);
    return 0;
}

static uid_t id_or_same(const struct backend_attr *attr, unsigned field, uint32_t id)
{
    return attr->known & field ? id : (uid_t)-1;
}

static void fill_times(const struct backend_attr *attr, struct timespec times[2])
{
    times[0] = (struct timespec){attr->atime, attr->known & BACKEND_ATIME ? 0 : UTIME_OMIT};
    times[1] = (struct timespec){attr->mtime,
                                 attr->known & BACKEND_MTIME ? (long)attr->mtime_nsec : UTIME_OMIT};
}

/* The owner goes before the mode, whose set-id bits it clears, and the times go last. */
int local_setstat(struct local_call *call)
{
    const struct backend_attr *attr = &call->attr;
    int root = call->root;
    if (attr->known & BACKEND_SIZE) {
        auto_fd fd = open_existing(call, O_WRONLY | (call->flags ? O_NOFOLLOW : 0));
        if (fd < 0 || ftruncate(fd, (off_t)attr->size) < 0)
            return fd < 0 ? fd : -errno;
    }
    if ((attr->known & (BACKEND_UID | BACKEND_GID)) &&
        fchownat(root, call->path, id_or_same(attr, BACKEND_UID, attr->uid),
                 id_or_same(attr, BACKEND_GID, attr->gid), call->flags) < 0)
        return -errno;
    if ((attr->known & BACKEND_MODE) &&
        fchmodat(root, call->path, attr->mode & ALLPERMS, call->flags) < 0)
        return -errno;
    struct timespec times[2];
    fill_times(attr, times);
    return look_after(call, utimensat(root, call->path, times, call->flags), call->flags);
}

int local_fsetstat(struct local_call *call)
{
    const struct backend_attr *attr = &call->attr;
    struct timespec times[2];
    fill_times(attr, times);
    if (((attr->known & BACKEND_SIZE) && ftruncate(call->fd, (off_t)attr->size) < 0) ||
        ((attr->known & (BACKEND_UID | BACKEND_GID)) &&
         fchown(call->fd, id_or_same(attr, BACKEND_UID, attr->uid),
                id_or_same(attr, BACKEND_GID, attr->gid)) < 0) ||
        ((attr->known & BACKEND_MODE) && fchmod(call->fd, attr->mode & ALLPERMS) < 0) ||
        futimens(call->fd, times) < 0)
        return -errno;
    local_fstat(call);
    return 0;
}

int local_read(struct local_call *call)
{
    call->bytes = g_malloc(call->length);
    size_t *done = &call->reply.length;
    while (*done < call->length) {
        ssize_t count = pread(call->fd, (char *)call->bytes + *done, call->length - *done,
                              (off_t)(call->offset + *done));
        if (count < 0)
            return -errno;
        if (count == 0)
            break;
        *done += (size_t)count;
    }
    local_fstat(call);
    return 0;
}

int local_write(struct local_call *call)
{
    /* On Linux, pwrite appends to a file that was opened for that, whatever the offset. */
    return io_write_at(call->fd, call->bytes, call->length, call->offset);
}

int local_fsync(struct local_call *call)
{
    return fsync(call->fd) < 0 && errno != EINVAL ? -errno : 0;
}

int local_copy(struct local_call *call)
{
    static const size_t step = 32U << 20;
    off_t from = (off_t)call->source_offset;
    off_t to = (off_t)call->offset;
    size_t *done = &call->reply.length;
    for (; *done < call->length; call->steps++) {
        ssize_t count = copy_file_range(call->source_fd, &from, call->fd, &to,
                                        MIN(call->length - *done, step), 0);
        if (count < 0 && *done == 0 &&
            (errno == EXDEV || errno == EINVAL || errno == ENOSYS || errno == EBADF))
            return -ENOTSUP;
        if (count <= 0)
            return count < 0 ? -errno : 0;
        *done += (size_t)count;
    }
    return 0;
}

int local_close(struct local_call *call)
{
    return call->fd < 0 ? 0 : result_of(close(call->fd));
}

void local_call_clear(struct local_call *call)
{
    g_free(call->path);
    g_free(call->source);
    g_free(call->bytes);
    g_clear_pointer(&call->entries, g_array_unref);
    g_clear_pointer(&call->names, g_string_chunk_free);
}

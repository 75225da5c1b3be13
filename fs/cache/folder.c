#include "fs/cache/folder.h"

#include "base/clock.h"
#include "base/io.h"
#include "base/lock.h"
#include "base/log.h"
#include "fs/cache/index.h"
#include "fs/cache/journal.h"
#include "fs/cache/marker.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define COPIES_NAME "copies"
#define ASIDE_NAME "set-aside"
#define ID_DIGITS 16

/* An unmount returns a moment before its daemon hears of it. */
#define NOTICE_SECONDS 1.5
/* How long a daemon that is ending may take to finish its uploads and its index. */
#define HANDOVER_SECONDS 120.0
/* Beyond this many files, flushing their whole file system is quicker than flushing each. */
#define MOST_SINGLE_SYNCS 64

struct folder {
    char *path;
    char *remote;
    bool marked;
    int fd;        /* locked until the daemon ends */
    int copies_fd; /* locked while it is mounted */

    pthread_mutex_t discard_lock; /* never held across I/O */
    GArray *discarded;            /* discard_lock */
    atomic_size_t unswept;

    pthread_mutex_t sweep_lock;
    GQueue syncing; /* sweep_lock; of struct open_sync, since the index and the journal both sync */
};

struct open_sync {
    uint64_t id;
    int fd;
};

struct copy_name {
    char text[ID_DIGITS + 1];
};

static struct copy_name name_of(uint64_t id)
{
    struct copy_name name;
    snprintf(name.text, sizeof name.text, "%016" PRIx64, id);
    return name;
}

static bool is_disk_trouble(int error)
{
    return error == -ENOSPC || error == -EDQUOT || error == -EIO;
}

static bool is_mounted(const struct folder *folder)
{
    auto_fd fd = openat(folder->fd, COPIES_NAME, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return fd < 0 || flock(fd, LOCK_SH | LOCK_NB) != 0;
}

/* Whoever waits for the folder holds a shared lock on its marker, and so shows that it does. */
static int lock_marker(const struct folder *folder, int how)
{
    int fd = openat(folder->fd, MARKER_NAME, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd >= 0 && flock(fd, how) != 0) {
        close(fd);
        return -EWOULDBLOCK;
    }
    return fd < 0 ? -ENOENT : fd;
}

bool folder_is_wanted(const struct folder *folder)
{
    auto_fd fd = lock_marker(folder, LOCK_EX | LOCK_NB);
    return fd == -EWOULDBLOCK;
}

static int take_lock(const struct folder *folder, struct problem *problem)
{
    double start = clock_now();
    G_GNUC_UNUSED auto_fd waiting = lock_marker(folder, LOCK_SH);
    while (flock(folder->fd, LOCK_EX | LOCK_NB) != 0) {
        if (errno != EWOULDBLOCK)
            return problem_set(problem, -errno,
                               "cannot lock the cache folder %s: %s; choose one on a local disk "
                               "with -o cache_dir=",
                               folder->path, strerror(errno));
        if (clock_now() - start > (is_mounted(folder) ? NOTICE_SECONDS : HANDOVER_SECONDS))
            return problem_set(problem, -EBUSY,
                               "the cache folder %s is in use by another mount; unmount that one, "
                               "or choose another with -o cache_dir=",
                               folder->path);
        g_usleep(G_USEC_PER_SEC / 200);
    }
    return 0;
}

/* A cache whose marker is lost still has its other parts. Anything else is somebody's data. */
static bool holds_other_files(const char *path)
{
    g_autoptr(GDir) listing = g_dir_open(path, 0, NULL);
    bool other = false;
    bool copies = false;
    bool index = false;
    for (const char *name; listing && (name = g_dir_read_name(listing));) {
        if (strcmp(name, COPIES_NAME) == 0)
            copies = true;
        else if (g_str_has_prefix(name, INDEX_NAME) || g_str_has_prefix(name, JOURNAL_NAME))
            index = true;
        else if (strcmp(name, MARKER_NAME) != 0 && strcmp(name, "lost+found") != 0)
            other = true;
    }
    return other && !(copies && index);
}

static int check_identity(struct folder *folder, const struct stat *info, struct problem *problem)
{
    if (info->st_uid != geteuid())
        return problem_set(problem, -EACCES,
                           "the cache folder %s belongs to another user; choose one of your own "
                           "with -o cache_dir=",
                           folder->path);
    int error = marker_check(folder->path, folder->remote, problem);
    folder->marked = error == 0;
    if (error != -ENOENT)
        return error;
    if (holds_other_files(folder->path))
        return problem_set(problem, -ENOTEMPTY,
                           "%s holds other files and is not a landlordfs cache; give -o cache_dir= "
                           "a new or empty folder",
                           folder->path);
    return 0;
}

static int open_copies(struct folder *folder)
{
    if (fchmod(folder->fd, 0700) != 0)
        return -errno;
    unlinkat(folder->fd, COPIES_NAME, 0); /* only if damage left something else in its place */
    if (mkdirat(folder->fd, COPIES_NAME, 0700) != 0 && errno != EEXIST)
        return -errno;
    folder->copies_fd = openat(folder->fd, COPIES_NAME, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder->copies_fd < 0 || flock(folder->copies_fd, LOCK_EX) != 0)
        return -errno;
    return 0;
}

static int set_up(struct folder *folder, struct problem *problem)
{
    struct stat info = {0};
    int error = g_mkdir_with_parents(folder->path, 0700) == 0 ? 0 : -errno;
    if (!error) {
        folder->fd = open(folder->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
        error = folder->fd < 0 || fstat(folder->fd, &info) != 0 ? -errno : 0;
    }
    if (!error) {
        int refusal = take_lock(folder, problem);
        if (!refusal)
            refusal = check_identity(folder, &info, problem);
        if (refusal)
            return refusal;
        error = open_copies(folder);
    }
    if (is_disk_trouble(error) || (error == -EROFS && folder->marked)) {
        log_warning("cannot use the cache folder %s: %s; nothing is cached until you mount again",
                    folder->path, strerror(-error));
        io_close(&folder->copies_fd);
        return 0;
    }
    if (error)
        problem_set(problem, error,
                    "cannot use the cache folder %s: %s; choose another with -o cache_dir=",
                    folder->path, strerror(-error));
    return error;
}

static int set_up_any(struct folder *folder, struct problem *problem)
{
    folder->fd = open(folder->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    folder->copies_fd = openat(folder->fd, COPIES_NAME, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder->copies_fd < 0)
        return problem_set(problem, -ENOENT,
                           "%s is not a landlordfs cache that you can read; give the folder that "
                           "`landlordctl status` showed, or cache_dir= named",
                           folder->path);
    int error = take_lock(folder, problem);
    if (!error && marker_check(folder->path, "", problem) == -EPROTO)
        error = -EPROTO;
    return error;
}

static int open_with(int (*prepare)(struct folder *folder, struct problem *problem),
                     const char *path, const char *remote, struct folder **folder,
                     struct problem *problem)
{
    struct folder *opened = g_new0(struct folder, 1);
    opened->path = g_strdup(path);
    opened->remote = g_strdup(remote);
    opened->fd = opened->copies_fd = -1;
    opened->discarded = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    pthread_mutex_init(&opened->discard_lock, NULL);
    pthread_mutex_init(&opened->sweep_lock, NULL);

    int error = prepare(opened, problem);
    if (error)
        folder_free(opened);
    else
        *folder = opened;
    return error;
}

int folder_open(const char *path, const char *remote, struct folder **folder,
                struct problem *problem)
{
    return open_with(set_up, path, remote, folder, problem);
}

int folder_open_any(const char *path, struct folder **folder, struct problem *problem)
{
    return open_with(set_up_any, path, NULL, folder, problem);
}

int folder_relocate(const char *from, const char *to)
{
    g_autofree char *above = g_path_get_dirname(to);
    auto_fd fd = open(from, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    int error = take_lock(&(struct folder){.path = above, .fd = fd}, NULL);
    if (error)
        return error;
    return g_mkdir_with_parents(above, 0700) == 0 && rename(from, to) == 0 ? 0 : -errno;
}

void folder_mark(struct folder *folder)
{
    if (folder->marked || folder->copies_fd < 0)
        return;
    int error = marker_write(folder->path, folder->remote);
    if (error)
        log_warning("cannot write to the cache folder %s: %s; check its disk", folder->path,
                    strerror(-error));
}

void folder_announce_end(struct folder *folder)
{
    if (folder->copies_fd >= 0)
        flock(folder->copies_fd, LOCK_UN);
}

void folder_free(struct folder *folder)
{
    if (!folder)
        return;
    folder_sweep(folder);
    io_close(&folder->copies_fd);
    io_close(&folder->fd);
    pthread_mutex_destroy(&folder->discard_lock);
    pthread_mutex_destroy(&folder->sweep_lock);
    g_array_unref(folder->discarded);
    g_free(folder->remote);
    g_free(folder->path);
    g_free(folder);
}

const char *folder_path(const struct folder *folder)
{
    return folder->copies_fd < 0 ? NULL : folder->path;
}

struct disk_space folder_space(const struct folder *folder)
{
    struct statvfs disk;
    if (folder->copies_fd < 0 || fstatvfs(folder->copies_fd, &disk) != 0)
        return (struct disk_space){0};
    if (disk.f_blocks == 0) /* a file system with no size, such as ramfs */
        return (struct disk_space){INT64_MAX, INT64_MAX};
    return (struct disk_space){disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize};
}

GArray *folder_list(const struct folder *folder)
{
    GArray *ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    if (folder->copies_fd < 0)
        return ids;
    g_autofree char *path = g_build_filename(folder->path, COPIES_NAME, NULL);
    g_autoptr(GDir) listing = g_dir_open(path, 0, NULL);
    for (const char *name; listing && (name = g_dir_read_name(listing));) {
        uint64_t id = g_ascii_strtoull(name, NULL, 16);
        if (strcmp(name, name_of(id).text) == 0)
            g_array_append_val(ids, id);
    }
    return ids;
}

int folder_open_copy(const struct folder *folder, uint64_t id, bool create)
{
    int flags = O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NOATIME | (create ? O_CREAT | O_TRUNC : 0);
    int fd = openat(folder->copies_fd, name_of(id).text, flags, 0600);
    return fd < 0 ? -errno : fd;
}

static int sync_copy(struct folder *folder, uint64_t id)
{
    struct open_sync sync = {.id = id};
    {
        WITH_LOCK(&folder->sweep_lock);
        sync.fd = folder_open_copy(folder, id, false);
        if (sync.fd < 0)
            return sync.fd == -ENOENT ? 0 : sync.fd;
        g_queue_push_tail(&folder->syncing, &sync);
    }
    int error = fdatasync(sync.fd) == 0 ? 0 : -errno;
    WITH_LOCK(&folder->sweep_lock);
    g_queue_remove(&folder->syncing, &sync);
    io_close(&sync.fd);
    return error;
}

int folder_sync_copies(struct folder *folder, const uint64_t *ids, size_t count)
{
    if (count > MOST_SINGLE_SYNCS)
        return syncfs(folder->copies_fd) == 0 ? 0 : -errno;
    int error = 0;
    for (size_t i = 0; i < count && !error; i++)
        error = sync_copy(folder, ids[i]);
    if (!error && count > 0 && fsync(folder->copies_fd) != 0) /* for their names */
        error = -errno;
    return error;
}

char *folder_aside_path(const struct folder *folder, const char *name)
{
    return g_build_filename(folder->path, ASIDE_NAME, name, NULL);
}

void folder_prepare_aside(const struct folder *folder)
{
    mkdirat(folder->fd, ASIDE_NAME, 0700);
}

void folder_set_aside(const struct folder *folder, uint64_t id)
{
    g_autofree char *name =
        g_strdup_printf("%" PRId64 "-%s", (int64_t)time(NULL), name_of(id).text);
    g_autofree char *path = folder_aside_path(folder, name);
    if (renameat(folder->copies_fd, name_of(id).text, AT_FDCWD, path) != 0)
        log_warning("cannot move a copy to %s: %s; check the disk", path, strerror(errno));
}

void folder_discard(struct folder *folder, uint64_t id)
{
    WITH_LOCK(&folder->discard_lock);
    g_array_append_val(folder->discarded, id);
    folder->unswept++;
}

static int delete_copy(const struct folder *folder, uint64_t id)
{
    /* A file that is open keeps its blocks after its name is gone. */
    for (const GList *link = folder->syncing.head; link; link = link->next) {
        const struct open_sync *sync = link->data;
        if (sync->id == id && ftruncate(sync->fd, 0) != 0)
            return -errno;
    }
    if (unlinkat(folder->copies_fd, name_of(id).text, 0) == 0)
        return 0;
    return errno == ENOENT || errno == EISDIR ? 0 : -errno;
}

int folder_sweep(struct folder *folder)
{
    if (folder->unswept == 0)
        return 0;
    WITH_LOCK(&folder->sweep_lock);
    g_autoptr(GArray) ids = NULL;
    {
        WITH_LOCK(&folder->discard_lock);
        ids = folder->discarded;
        folder->discarded = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    }
    int first_error = 0;
    for (unsigned i = 0; i < ids->len; i++) {
        int error = delete_copy(folder, g_array_index(ids, uint64_t, i));
        if (error)
            folder_discard(folder, g_array_index(ids, uint64_t, i));
        first_error = first_error ? first_error : error;
    }
    folder->unswept -= ids->len;
    return first_error;
}

/*
 * A library for LD_PRELOAD that counts a program's calls on one folder, and fails some of them.
 *
 * BAD_DISK_FOLDER names the folder. BAD_DISK_PLAN names a file that holds a struct plan, which the
 * test may read and change at any time.
 */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

struct plan {
    _Atomic int64_t calls;       /* so far */
    _Atomic int64_t first, last; /* the numbers of those that fail, counted from 1 */
    _Atomic int64_t error;
    _Atomic int64_t only_writes;
};

static struct plan *plan;
static const char *folder;

__attribute__((constructor)) static void read_plan(void)
{
    const char *path = getenv("BAD_DISK_PLAN");
    folder = getenv("BAD_DISK_FOLDER");
    int fd = path && folder ? open(path, O_RDWR | O_CLOEXEC) : -1;
    if (fd < 0)
        abort();
    void *shared = mmap(NULL, sizeof *plan, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (shared == MAP_FAILED)
        abort();
    close(fd);
    plan = shared;
}

/* Whether to fail a call on `path`, or on `fd` if that is NULL or relative. Sets errno if so. */
static bool fails(const char *call, int fd, const char *path)
{
    if (!plan || (plan->only_writes && !strstr(call, "write")))
        return false;
    char target[PATH_MAX] = "";
    if (!path || path[0] != '/') {
        char link[sizeof "/proc/self/fd/-2147483648"];
        snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
        if (fd < 0 || readlink(link, target, sizeof target - 1) < 0)
            return false;
        path = target;
    }
    if (strncmp(path, folder, strlen(folder)) != 0)
        return false;
    int64_t number = ++plan->calls;
    if (number < plan->first || number > plan->last)
        return false;
    errno = (int)plan->error;
    return true;
}

/* The assembler's name takes libc's place without meeting the declaration in its header. */
// NOLINTBEGIN(bugprone-macro-parentheses): lists of parameters take no further parentheses
#define WRAP(type, name, parameters, arguments, fd, path)                                          \
    type bad_##name parameters __asm__(#name);                                                     \
    type bad_##name parameters                                                                     \
    {                                                                                              \
        static _Atomic(type(*) parameters) real;                                                   \
        if (!real)                                                                                 \
            real = (type(*) parameters)dlsym(RTLD_NEXT, #name);                                    \
        return fails(#name, fd, path) ? -1 : real arguments;                                       \
    }
// NOLINTEND(bugprone-macro-parentheses)

/* The mode is optional, but arrives where a fixed argument would. */
WRAP(int, open64, (const char *path, int flags, mode_t mode), (path, flags, mode), -1, path)
WRAP(int, openat64, (int at, const char *path, int flags, mode_t mode), (at, path, flags, mode), at,
     path)
WRAP(int, mkdir, (const char *path, mode_t mode), (path, mode), -1, path)
WRAP(int, mkdirat, (int at, const char *path, mode_t mode), (at, path, mode), at, path)
WRAP(int, unlink, (const char *path), (path), -1, path)
WRAP(int, unlinkat, (int at, const char *path, int flags), (at, path, flags), at, path)
WRAP(int, rename, (const char *from, const char *to), (from, to), -1, to)
WRAP(ssize_t, read, (int fd, void *data, size_t size), (fd, data, size), fd, NULL)
WRAP(ssize_t, write, (int fd, const void *data, size_t size), (fd, data, size), fd, NULL)
WRAP(ssize_t, pread64, (int fd, void *data, size_t size, off_t at), (fd, data, size, at), fd, NULL)
WRAP(ssize_t, pwrite64, (int fd, const void *data, size_t size, off_t at), (fd, data, size, at), fd,
     NULL)
WRAP(ssize_t, splice, (int fd, off_t *at, int to, off_t *to_at, size_t size, unsigned flags),
     (fd, at, to, to_at, size, flags), fd, NULL)
WRAP(int, ftruncate64, (int fd, off_t size), (fd, size), fd, NULL)
WRAP(int, fstat64, (int fd, void *info), (fd, info), fd, NULL)
WRAP(int, fstatvfs64, (int fd, void *info), (fd, info), fd, NULL)
WRAP(int, fchmod, (int fd, mode_t mode), (fd, mode), fd, NULL)
WRAP(int, fsync, (int fd), (fd), fd, NULL)
WRAP(int, fdatasync, (int fd), (fd), fd, NULL)
WRAP(int, syncfs, (int fd), (fd), fd, NULL)

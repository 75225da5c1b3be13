/*
 * Preloaded into sshd, which as root insists on /run/sshd, to give it the folder $SSHD_JAIL
 * instead.
 *
 * A private mount namespace could do that too, but it would hold a copy of each mount that exists
 * at its start, and their daemons would not end when they are unmounted.
 */
#undef _FILE_OFFSET_BITS /* or stat() below would be named stat64() */

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static const char *redirect(const char *path)
{
    const char *jail = getenv("SSHD_JAIL");
    return jail && strcmp(path, "/run/sshd") == 0 ? jail : path;
}

int stat(const char *file, struct stat *buf)
{
    return fstatat(AT_FDCWD, redirect(file), buf, 0);
}

int stat64(const char *file, struct stat64 *buf)
{
    return fstatat64(AT_FDCWD, redirect(file), buf, 0);
}

int chroot(const char *path)
{
    return (int)syscall(SYS_chroot, redirect(path));
}

#include "cli/landlordfs/places.h"

#include "base/log.h"
#include "cli/options/paths.h"
#include "fs/cache/folder.h"
#include "fs/control/mounts.h"

#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define FUSE_DEVICE "/dev/fuse"

/* A default cache folder is named by the start of its remote, for people, and a hash of all of it.
 */
#define READABLE_LENGTH 64
#define HASH_LENGTH 16

/* With drop_privileges, mount.fuse3 has mounted already, and names the open device. Else -1. */
static int handed_device(const char *mountpoint)
{
    guint64 fd = 0;
    if (!g_str_has_prefix(mountpoint, "/dev/fd/") ||
        !g_ascii_string_to_unsigned(mountpoint + strlen("/dev/fd/"), 10, 0, INT_MAX, &fd, NULL))
        return -1;
    return (int)fd;
}

static int check_device(struct problem *problem)
{
    if (access(FUSE_DEVICE, R_OK | W_OK) == 0)
        return 0;
    if (errno == EACCES)
        return problem_set(problem, -EACCES,
                           "this user may not open " FUSE_DEVICE
                           "; have root give it the mode 0666");
    return problem_set(problem, -ENODEV,
                       "there is no " FUSE_DEVICE
                       "; run modprobe fuse, or give the container that device");
}

static int refuse_mountpoint(const char *path, int error, struct problem *problem)
{
    if (error == ENOENT)
        return problem_set(problem, -error,
                           "the mount point %s does not exist; make it with mkdir -p", path);
    if (error == ENOTCONN)
        return problem_set(problem, -error,
                           "the mount point %s still has a mount whose process has ended; run "
                           "fusermount3 -u on it first",
                           path);
    return problem_set(problem, -error, "cannot mount on %s: %s; choose a folder of your own", path,
                       strerror(error));
}

static int check_vacant(const char *path, struct problem *problem)
{
    g_autoptr(GPtrArray) mounts = NULL;
    const struct mounted *holder =
        mounts_read(&mounts, NULL) == 0 ? mounts_holding(mounts, path) : NULL;
    if (holder && holder->is_ours && strcmp(holder->point, path) == 0)
        return problem_set(problem, -EBUSY,
                           "%s is already mounted on %s; run fusermount3 -u on it first, or choose "
                           "another folder",
                           holder->source, path);
    return 0;
}

static int check_mountpoint(struct settings *settings, struct problem *problem)
{
    const char *given = settings->mount.mountpoint;
    char real[PATH_MAX];
    struct stat status;
    if (!realpath(given, real))
        return refuse_mountpoint(given, errno, problem);
    if (stat(real, &status) != 0)
        return refuse_mountpoint(given, errno, problem);
    if (!S_ISDIR(status.st_mode))
        return refuse_mountpoint(given, ENOTDIR, problem);
    int error = check_vacant(real, problem);
    if (error)
        return error;
    /* fusermount3 asks this of all but root. */
    if (getuid() != 0 && access(real, W_OK) != 0 && errno == EACCES)
        return refuse_mountpoint(given, EACCES, problem);
    settings->mount.mountpoint = settings_keep(settings, real);
    return check_device(problem);
}

/* The backend opens the folder first, so the mount may cover it exactly. */
static int check_source(struct settings *settings, struct problem *problem)
{
    g_autofree char *source = paths_resolve(settings->local);
    const char *mountpoint = settings->mount.mountpoint;
    if (settings->mount.source == settings->local)
        settings->mount.source = settings_keep(settings, source);
    settings->local = settings_keep(settings, source);
    if (strcmp(source, mountpoint) == 0)
        return 0;
    if (mounts_is_within(source, mountpoint))
        return problem_set(problem, -EDEADLK,
                           "the source %s is inside the mount point; mount somewhere else", source);
    if (mounts_is_within(mountpoint, source))
        return problem_set(
            problem, -EDEADLK,
            "the mount point is inside the source %s, so the mount would hold itself; "
            "mount somewhere else",
            source);
    return 0;
}

int places_check(struct settings *settings, struct problem *problem)
{
    int device = handed_device(settings->mount.mountpoint);
    /* An ssh that inherited the device would keep the mount alive after we have died. */
    if (device >= 0)
        fcntl(device, F_SETFD, FD_CLOEXEC);
    int error = device >= 0 ? 0 : check_mountpoint(settings, problem);
    return error || !settings->local ? error : check_source(settings, problem);
}

/* "dir", "./dir" and "dir/" are one folder. ".." stays, since only the server knows its links. */
static char *name_remote(const char *account, const char *folder)
{
    GString *name = g_string_new(account);
    g_string_append(name, folder[0] == '/' ? ":/" : ":");
    const char *separator = "";
    g_auto(GStrv) parts = g_strsplit(folder, "/", -1);
    for (char **part = parts; *part; part++) {
        if (**part && strcmp(*part, ".") != 0) {
            g_string_append_printf(name, "%s%s", separator, *part);
            separator = "/";
        }
    }
    return g_string_free(name, FALSE);
}

/* NULL for an account with no home. */
static char *default_folder(const char *variable, const char *usual, const char *remote)
{
    g_autofree char *parent = paths_own_folder(variable, usual);
    if (!parent)
        return NULL;
    g_autofree char *hash = g_compute_checksum_for_string(G_CHECKSUM_SHA256, remote, -1);
    g_autofree char *readable = g_strndup(remote + strspn(remote, "/.-"), READABLE_LENGTH);
    g_strcanon(readable, G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "@.-", '_');
    g_autofree char *path = g_strdup_printf("%s/%s-%.*s", parent, readable, HASH_LENGTH, hash);
    return paths_resolve(path);
}

static int check_cache_apart(const struct settings *settings, struct problem *problem)
{
    const char *folder = settings->tree.cache.folder;
    const char *mountpoint = settings->mount.mountpoint;
    if (!folder)
        return problem_set(problem, -ENOENT,
                           "this account has no home folder for the cache; add -o cache_dir=DIR");
    if (mounts_is_within(folder, mountpoint))
        return problem_set(problem, -EDEADLK,
                           "the cache folder %s is inside the mount point; name another with -o "
                           "cache_dir=DIR",
                           folder);
    if (mounts_is_within(mountpoint, folder))
        return problem_set(problem, -EDEADLK,
                           "the mount point is inside the cache folder %s; name another with -o "
                           "cache_dir=DIR",
                           folder);
    return 0;
}

/* Takes the copies and pins along to where the cache will be from now on. */
static int move_cache(const char *from, const char *to, struct problem *problem)
{
    int error = folder_relocate(from, to);
    if (error == -EBUSY)
        return problem_set(problem, error,
                           "the cache folder %s is in use by another mount; unmount that one, or "
                           "choose another with -o cache_dir=DIR",
                           from);
    if (error && error != -ENOENT)
        log_notice("writeback starts an empty cache in %s, since %s cannot be moved there (%s); "
                   "pin again what was pinned, and delete the old folder",
                   to, from, strerror(-error));
    return 0;
}

/*
 * Unsent writes must not lie where cleaners delete. Once a remote has a folder among the user's
 * state it keeps it, so that a mount without writeback still sends what is left there.
 */
static int settle_default_folder(struct settings *settings, struct problem *problem)
{
    struct cache_settings *cache = &settings->tree.cache;
    g_autofree char *lasting = default_folder("XDG_STATE_HOME", ".local/state", cache->remote);
    g_autofree char *disposable = default_folder("XDG_CACHE_HOME", ".cache", cache->remote);
    bool has_lasting = lasting && g_file_test(lasting, G_FILE_TEST_IS_DIR);
    cache->folder =
        settings_keep(settings, has_lasting || settings->tree.writeback ? lasting : disposable);
    int error = check_cache_apart(settings, problem);
    if (error || has_lasting || !settings->tree.writeback || !disposable)
        return error;
    return move_cache(disposable, lasting, problem);
}

int places_settle_cache(struct settings *settings, const char *account, struct problem *problem)
{
    struct cache_settings *cache = &settings->tree.cache;
    g_autofree char *trace = cache->trace ? paths_resolve(cache->trace) : NULL;
    if (trace && mounts_is_within(trace, settings->mount.mountpoint))
        return problem_set(problem, -EDEADLK,
                           "the trace %s is inside the mount point; record it somewhere else",
                           trace);
    g_autofree char *remote =
        account ? name_remote(account, settings->sftp.folder) : g_strdup(settings->local);
    cache->remote = settings_keep(settings, remote);
    if (!cache->folder)
        return settle_default_folder(settings, problem);
    g_autofree char *folder = paths_resolve(cache->folder);
    cache->folder = settings_keep(settings, folder);
    return check_cache_apart(settings, problem);
}

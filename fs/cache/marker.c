#include "fs/cache/marker.h"

#include "base/io.h"
#include "base/text.h"
#include "fs/cache/folder.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

/* Every format starts with these words and its number, so that any release can refuse a later. */
#define OPENING "landlordfs cache\nformat "
#define LONGEST_MARKER 32768

static char *compose(const char *escaped_remote)
{
    g_autofree char *check = g_compute_checksum_for_string(G_CHECKSUM_SHA256, escaped_remote, -1);
    return g_strdup_printf(OPENING "%d\nremote %s\ncheck %.16s\n", CACHE_FORMAT, escaped_remote,
                           check);
}

int marker_refuse_format(const char *folder, long format, struct problem *problem)
{
    return problem_set(problem, -EPROTO,
                       "the cache folder %s has format %ld, from a newer landlordfs; upgrade, or "
                       "choose another with -o cache_dir=",
                       folder, format);
}

int marker_refuse_remote(const char *folder, const char *remote, struct problem *problem)
{
    return problem_set(problem, -EEXIST,
                       "the cache folder %s was made for another remote, %s; choose another with "
                       "-o cache_dir=",
                       folder, remote);
}

int marker_check(const char *folder, const char *remote, struct problem *problem)
{
    g_autofree char *path = g_build_filename(folder, MARKER_NAME, NULL);
    auto_fd fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOFOLLOW);
    g_autofree char *text = g_malloc0(LONGEST_MARKER + 1);
    if (fd < 0 || read(fd, text, LONGEST_MARKER) <= 0 || !g_str_has_prefix(text, OPENING))
        return -ENOENT;

    char *rest;
    long format = strtol(text + strlen(OPENING), &rest, 10);
    if (format > CACHE_FORMAT && *rest == '\n')
        return marker_refuse_format(folder, format, problem);
    if (!g_str_has_prefix(rest, "\nremote "))
        return -ENOENT;

    rest += strlen("\nremote ");
    g_autofree char *theirs = g_strndup(rest, strcspn(rest, "\n"));
    g_autofree char *intact = compose(theirs);
    if (strcmp(text, intact) != 0)
        return -ENOENT;
    g_autofree char *ours = text_escape(remote);
    return strcmp(ours, theirs) == 0 ? 0 : marker_refuse_remote(folder, theirs, problem);
}

int marker_write(const char *folder, const char *remote)
{
    g_autofree char *path = g_build_filename(folder, MARKER_NAME, NULL);
    g_autofree char *escaped = text_escape(remote);
    g_autofree char *text = compose(escaped);
    unlink(path);
    auto_fd fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    int error = io_write_at(fd, text, strlen(text), 0);
    if (!error && fdatasync(fd) != 0)
        error = -errno;
    return error;
}

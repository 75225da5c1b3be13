#include "cli/options/paths.h"

#include <errno.h>
#include <limits.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static char *home_of(const struct passwd *account)
{
    return account && account->pw_dir[0] == '/' ? g_strdup(account->pw_dir) : NULL;
}

static char *own_home(void)
{
    /* From fstab there is no HOME, or it is root's although setuid= has made us someone else. */
    const char *home = g_getenv("HOME");
    if (home && home[0] == '/' && (access(home, X_OK) == 0 || errno != EACCES))
        return g_strdup(home);
    return home_of(getpwuid(getuid()));
}

int paths_expand(const char *path, const char *base, char **absolute, struct problem *problem)
{
    if (strlen(path) >= PATH_MAX)
        return problem_set(problem, -EINVAL, "'%.40s...' is too long; a path is below %d bytes",
                           path, PATH_MAX);
    g_autofree char *start = NULL;
    if (path[0] == '~') {
        g_autofree char *user = g_strndup(path + 1, strcspn(path + 1, "/"));
        start = *user ? home_of(getpwnam(user)) : own_home();
        if (!start)
            return problem_set(problem, -EINVAL,
                               "~%.64s is no known home folder; write the path in full", user);
        path += 1 + strlen(user);
    } else if (path[0] != '/') {
        start = base ? g_strdup(base) : g_get_current_dir();
    }
    *absolute = start ? g_build_filename(start, path, NULL) : g_strdup(path);
    return 0;
}

char *paths_own_folder(const char *variable, const char *usual)
{
    const char *chosen = g_getenv(variable);
    if (chosen && chosen[0] == '/')
        return g_build_filename(chosen, "landlordfs", NULL);
    g_autofree char *home = own_home();
    return home ? g_build_filename(home, usual, "landlordfs", NULL) : NULL;
}

char *paths_resolve(const char *path)
{
    char real[PATH_MAX];
    g_autofree char *known = g_strdup(path);
    while (!realpath(known, real)) {
        char *slash = strrchr(known, '/');
        if (!slash || slash == known)
            return g_canonicalize_filename(path, "/");
        *slash = '\0';
    }
    g_autofree char *joined = g_build_filename(real, path + strlen(known), NULL);
    return g_canonicalize_filename(joined, "/");
}

#include "backends/relative_link.h"

#include <glib.h>
#include <limits.h>
#include <string.h>

char *relative_link(const char *folder, const char *path, const char *target)
{
    size_t length = strcmp(folder, "/") == 0 ? 0 : strlen(folder);
    if (target[0] != '/' || strncmp(target, folder, length) != 0 ||
        (target[length] != '/' && target[length] != '\0'))
        return NULL;
    target += length + strspn(target + length, "/");

    GString *relative = g_string_new(NULL);
    for (const char *slash; (slash = strchr(path, '/')); path = slash + 1) {
        size_t name = (size_t)(slash - path);
        if (relative->len == 0 && strncmp(path, target, name) == 0 &&
            (target[name] == '/' || target[name] == '\0'))
            target += name + strspn(target + name, "/");
        else
            g_string_append(relative, "../");
    }
    g_string_append(relative, *target || relative->len > 0 ? target : ".");
    return g_string_free(relative, relative->len >= PATH_MAX);
}

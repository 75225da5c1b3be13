/* Finds landlordfs mounts by the kernel's table. Nothing here looks inside one, or can wait for
 * one. */
#pragma once

#include "base/problem.h"

#include <stdbool.h>
#include <sys/types.h>

struct mounted {
    char *point;
    char *source;
    char *root;   /* the folder that shows at `point`: "/" unless this is a bind mount */
    char *device; /* the same for all binds of one mount */
    uid_t owner;
    bool is_ours; /* of the type fuse.landlordfs */
};

/* All mounts that are not hidden under others, as an array of struct mounted that frees them. */
int mounts_read(GPtrArray **mounts, struct problem *problem);

/* The same, from text in the form of /proc/self/mountinfo. */
GPtrArray *mounts_parse(const char *table);

/* Whether `path` is `top` or lies below it. Both are absolute, with no ".", ".." or "//". */
bool mounts_is_within(const char *path, const char *top);

/* The mount, of any type, that holds such a `path`, or NULL. */
const struct mounted *mounts_holding(const GPtrArray *mounts, const char *path);

/*
 * Finds the landlordfs mount that holds `path`, and the path from its top, for the caller to free.
 * Links are followed on the way to the mount, and not inside it.
 */
int mounts_locate(const GPtrArray *mounts, const char *path, const struct mounted **mount,
                  char **inside, struct problem *problem);

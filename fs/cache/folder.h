/*
 * The cache's folder on disk: its marker, its locks, and the files that hold the copies.
 *
 * A folder that cannot be made because its disk is full or failing still opens. It then has no
 * room, and no index.
 *
 * Any thread may call these. All but folder_discard() do disk I/O.
 */
#pragma once

#include "base/problem.h"

#include <stdbool.h>
#include <stdint.h>

/* The version of the folder's layout and of the index's tables. */
#define CACHE_FORMAT 1

struct folder;

struct disk_space {
    uint64_t total;
    uint64_t available;
};

/* Refuses, untouched, a folder that is in use, is not a cache, is another remote's, or is newer. */
int folder_open(const char *path, const char *remote, struct folder **folder,
                struct problem *problem);

/* Opens a folder that is a cache already, whichever remote it is for, and makes nothing in it. */
int folder_open_any(const char *path, struct folder **folder, struct problem *problem);

/* Renames a cache folder that no mount is using. -EBUSY if one is, -EXDEV across disks. */
int folder_relocate(const char *from, const char *to);

/* Writes the marker, once the index has agreed that the folder is this remote's. */
void folder_mark(struct folder *folder);

/* Lets another mount wait for the folder instead of being refused. */
void folder_announce_end(struct folder *folder);

/* Whether another mount is waiting for the folder. */
bool folder_is_wanted(const struct folder *folder);

void folder_free(struct folder *folder);

/* NULL if the folder could not be made. */
const char *folder_path(const struct folder *folder);

struct disk_space folder_space(const struct folder *folder);

/* The ids of the copies' files, as uint64_t. */
GArray *folder_list(const struct folder *folder);

/* A descriptor for reading and writing, or a negative errno. */
int folder_open_copy(const struct folder *folder, uint64_t id, bool create);

/* Returns once these copies are on disk. One that was discarded meanwhile is no error. */
int folder_sync_copies(struct folder *folder, const uint64_t *ids, size_t count);

/* For the caller to free: where `name` is kept if it may hold unsent writes that nothing explains.
 */
char *folder_aside_path(const struct folder *folder, const char *name);

/* Makes that place, and moves a copy's file there. */
void folder_prepare_aside(const struct folder *folder);
void folder_set_aside(const struct folder *folder, uint64_t id);

/* Notes that a copy's file is to go. */
void folder_discard(struct folder *folder, uint64_t id);

/*
 * Deletes every file that was discarded before the call. Room is given out as soon as its former
 * holder is discarded, so whoever is about to write calls this first, and writes nothing if it
 * fails. That is what keeps the budget hard.
 */
int folder_sweep(struct folder *folder);

/* Takes unsent writes out of a cache folder, with no server, no mount and no index. */
#pragma once

#include "base/problem.h"

#include <stdint.h>

enum rescued_kind {
    RESCUED_FILE,    /* written out under its path */
    RESCUED_DAMAGED, /* the same, but its bytes fail their checksum or some are missing */
    RESCUED_FOLDER,
    RESCUED_LINK,
    RESCUED_NAMELESS, /* bytes whose name was lost with a damaged journal */
    RESCUED_MOVE,     /* nothing to write: the server still has it as `former` */
    RESCUED_REMOVAL,  /* nothing to write: the server still has it */
};

struct rescued {
    enum rescued_kind kind;
    const char *path; /* from the top of the mount, and so from `destination` */
    const char *former;
    uint64_t size;
};

/*
 * Copies them into `destination`, which must be new or empty, and changes nothing in the cache.
 * Refuses a folder that is mounted.
 */
int rescue_unsent(const char *cache_folder, const char *destination,
                  void (*report)(void *context, const struct rescued *rescued), void *context,
                  struct problem *problem);

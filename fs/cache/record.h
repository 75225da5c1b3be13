/*
 * A record of the journal: all that must be known to send one file, folder or link. It says how
 * things are, not how they came about, so a later record for the same number replaces it.
 *
 * Every folder that a record names has a record too, up to the top. Paths can therefore be rebuilt
 * from the journal alone. Only a paid record may outlast those of its folders.
 */
#pragma once

#include "fs/cache/edits.h"

#include <time.h>

#define RECORD_TOP 1

struct record_name {
    uint64_t folder; /* 0 for no name at all */
    char *name;
};

/* A request that may or may not have reached the server. The values are on users' disks. */
enum step_kind {
    STEP_NONE = 0,
    STEP_MKDIR = 1,
    STEP_SYMLINK = 2,
    STEP_LINK = 3,
    STEP_RENAME = 4,
    STEP_REMOVE = 5,
    STEP_UPLOAD = 6, /* into a temporary file, which is then renamed */
    STEP_PATCH = 7,  /* in place */
    STEP_ATTRS = 8,
    STEP_KINDS,
};

/* These are on users' disks too. */
enum {
    RECORD_OWN_LINK = 1 << 0,
    RECORD_EDITED = 1 << 1,    /* its copy may have been written to since this record */
    RECORD_OVERTAKEN = 1 << 2, /* it changed after its step began */
    RECORD_DAMAGED = 1 << 3,   /* its copy was lost */
    RECORD_SYNCED = 1 << 4,    /* a program asked for an fsync, so the server is asked too */
    RECORD_HALF_SENT = 1 << 5, /* a write in place has begun to change the server's file */
    RECORD_PAID = 1 << 6,      /* nothing is to be sent; it says what the index may not know yet */
    RECORD_SIZELESS = 1 << 7,  /* these three are as in struct node */
    RECORD_TIMELESS = 1 << 8,
    RECORD_ASK_ACCESS = 1 << 9,
};

struct record {
    uint64_t number;
    uint32_t flags;
    uint32_t mode, uid, gid, links;
    uint32_t attrs; /* those that are to be set, as BACKEND_MODE and the like */
    struct timespec mtime, atime;
    uint64_t base_size; /* the server's file, as we last knew it */
    struct timespec base_mtime;
    char *target;
    int64_t since; /* time of day of the first unsent change */

    GArray *names;  /* of struct record_name: in the mount */
    GArray *places; /* the same on the server */

    uint64_t copy_id; /* 0 if no bytes are to be sent; in a paid record, if there is no copy */
    uint64_t size;
    uint64_t key;
    GBytes *sums;
    struct edits edits;

    enum step_kind step;
    struct record_name from, to;
    char *temporary;    /* in the folder of `to` */
    uint64_t step_size; /* what the step makes of the file */
    int64_t step_mtime;
    int64_t step_began, step_alive; /* by the server's clock */
};

/* A record owns all that it points to. */
struct record *record_new(uint64_t number);
void record_free(struct record *record);
void record_add_name(GArray *names, uint64_t folder, const char *name);

GBytes *record_encode(const struct record *record);

/* NULL if the bytes are no record, or if a name in it is not one. */
struct record *record_decode(uint64_t number, const void *data, size_t length);

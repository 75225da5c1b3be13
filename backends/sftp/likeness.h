/*
 * What an open file should look like, so that it can be recognised under its name.
 *
 * SFTP has no inode numbers. A file that is reopened for writing must be the one that was being
 * written, so this follows its size and mtime through our changes, and keeps a few of the bytes
 * that were last written.
 */
#pragma once

#include "backends/backend.h"

#define LIKENESS_SAMPLE 32

enum change_kind {
    CHANGE_NONE,
    CHANGE_TIMES,
    CHANGE_WRITE,
    CHANGE_APPEND,
    CHANGE_RESIZE, /* to `offset` */
};

struct change {
    enum change_kind kind;
    uint64_t offset;
    uint64_t length;
    const uint8_t *data; /* NULL if it is not at hand */
};

/* All zero fits any file. */
struct likeness {
    bool knows_size;
    uint64_t smallest, largest;
    bool knows_mtime;
    int64_t mtime;
    uint64_t sample_offset;
    size_t sample_length;
    uint8_t sample[LIKENESS_SAMPLE];
};

/* The file itself had these attributes, after all the changes applied so far. */
void sftp_likeness_saw(struct likeness *likeness, const struct backend_attr *attr);

/* The change was made. */
void sftp_likeness_apply(struct likeness *likeness, const struct change *change);

/* The change may have been made, wholly or in part. */
void sftp_likeness_allow(struct likeness *likeness, const struct change *change);

bool sftp_likeness_fits(const struct likeness *likeness, const struct backend_attr *attr);

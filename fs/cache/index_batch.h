/* The inside of a batch, for the index alone. */
#pragma once

#include "fs/cache/index.h"

enum index_verb {
    INDEX_PUT_NODE,
    INDEX_DELETE_NODE,
    INDEX_PUT_ENTRY,
    INDEX_DELETE_ENTRY,
    INDEX_VERBS,
};

struct index_change {
    enum index_verb verb;
    uint64_t number;
    uint64_t parent;
    const char *name;
};

struct index_batch {
    bool whole;
    GArray *changes; /* of struct index_change */
    GArray *nodes;   /* of struct index_node, one for each INDEX_PUT_NODE */
    GStringChunk *bytes;
    GBytes *policy;
};

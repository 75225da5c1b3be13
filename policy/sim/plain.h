/*
 * A short cut for rows as programs write them, which reads each in one pass. It never refuses: any
 * row that is not plain goes the long way through cells.h, which gives the same for those that are.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum column {
    COLUMN_KEY,
    COLUMN_SIZE,
    COLUMN_COST,
    COLUMN_COUNT,
};

#define COLUMN_ABSENT SIZE_MAX

/* What the header says. */
struct layout {
    char separator;
    size_t width;
    size_t places[COLUMN_COUNT]; /* or COLUMN_ABSENT */
};

struct row_values {
    const char *key; /* not terminated */
    size_t key_length;
    uint64_t size;
    double cost; /* untouched if there is no such column */
};

/* Returns whether the row was plain. If not, `values` may be partly filled. */
bool plain_read_row(const struct layout *layout, const char *line, struct row_values *values);

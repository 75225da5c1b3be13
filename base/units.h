/*
 * Numbers, sizes and durations as people write and read them.
 *
 * Parsing is strict and knows no locale: no sign, no exponent, no digit groups, a point for the
 * decimal mark. Spaces around the text and before its unit, and the unit's letter case, do not
 * matter. A failure gives -EINVAL or -ERANGE and a sentence that quotes the text.
 */
#pragma once

#include "base/problem.h"

#include <stdbool.h>
#include <stdint.h>

/* "42": a whole number of at most `limit`. */
int units_parse_count(const char *text, uint64_t limit, uint64_t *count, struct problem *problem);

/* "0.5": a number of at most `limit`. */
int units_parse_number(const char *text, double limit, double *number, struct problem *problem);

/*
 * "4096", "500M", "1.5GiB": at most INT64_MAX bytes. K, M, G, T, P and KiB, MiB... are powers of
 * 1024; KB, MB... are powers of 1000, as in coreutils.
 */
int units_parse_size(const char *text, uint64_t *bytes, struct problem *problem);

/* Whether `text` has a percent sign, and so is for units_parse_share(). */
bool units_is_share(const char *text);

/* "20%" gives 0.2. A share is above 0 and at most 1. */
int units_parse_share(const char *text, double *share, struct problem *problem);

/* "20" (seconds), "250ms", "30s", "5m", "2h", "7d": at most 100 years. */
int units_parse_duration(const char *text, double *seconds, struct problem *problem);

/* Lasts to the end of the statement, as in printf("%s", units_size(bytes).text). */
struct units_text {
    char text[48];
};

/* "512 B", "1.50 KiB", "10.0 GiB" */
struct units_text units_size(uint64_t bytes);

/* "1 file", "2 files" */
struct units_text units_count(uint64_t count, const char *one, const char *many);

/* "0.4 ms", "31 ms", "2.50 s", "3 min 20 s", "5 h 2 min", and "-" for NAN */
struct units_text units_duration(double seconds);

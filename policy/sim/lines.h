/*
 * The lines of a text file, however it was saved. UTF-16 and UTF-32 become UTF-8. Any other bytes
 * pass unchanged, which serves every code page that extends ASCII. LF, CRLF and CR all end a line.
 */
#pragma once

#include "base/problem.h"

#include <stdint.h>
#include <stdio.h>

/* Four times a path of 4,096 bytes in which every byte is escaped. */
#define LINES_MAX_LENGTH 65536

typedef struct lines line_reader;

/* `input` stays the caller's. A file of more than `limit` lines is refused. */
struct lines *lines_new(FILE *input, uint64_t limit);
void lines_free(struct lines *lines);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(line_reader, lines_free)

/*
 * Gives the next line without its end, or NULL after the last. The caller may overwrite it, and it
 * lasts until the next call.
 */
int lines_next(struct lines *lines, char **line, struct problem *problem);

/* Of the line last given, from 1. */
uint64_t lines_number(const struct lines *lines);

/* How much has been read, from 0 to 1, or -1 if the input has no known end. */
double lines_share_read(const struct lines *lines);

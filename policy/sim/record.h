/* The text of a trace, as a mount records it. The caller does the writing. */
#pragma once

#include <glib.h>
#include <stdint.h>

/* The first line, with its newline. */
const char *trace_header(void);

/*
 * Appends one line. `path` may hold any bytes: it is escaped as by text_escape(), and so that no
 * spreadsheet takes it for a formula. Replay reads back exactly this `cost`.
 */
void trace_append_row(GString *out, uint64_t key, uint64_t size, double cost, const char *path);

/* Appends the shortest decimal, of 15 digits or 17, that reads back as `cost` in any locale. */
void trace_append_cost(GString *out, double cost);

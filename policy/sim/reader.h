/* Reads a trace from CSV, as a mount, a script or a spreadsheet saved it. See docs/traces.md. */
#pragma once

#include "base/problem.h"
#include "policy/sim/trace.h"

#include <stdio.h>

/* The header is looked for in so many lines. */
#define READER_HEADER_LINES 100

/* Called now and then. `share` is from 0 to 1, or -1 if the input has no known end. */
typedef void reader_progress(void *context, size_t requests, double share);

/* `progress` may be NULL. A problem begins with its line's number, where it has one. */
int trace_read(FILE *input, reader_progress *progress, void *context, struct trace **trace,
               struct problem *problem);

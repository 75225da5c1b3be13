/* A progress bar on standard error. It shows only on a terminal, and only if the work lasts. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* For one thread at a time. */
struct progress {
    bool on_terminal;
    bool drawn;
    double next_at;
};

struct progress progress_start(void);

/* Cheap when no drawing is due. `share` is from 0 to 1, or negative if the total is not known. */
void progress_show(struct progress *progress, double share, const char *format, ...)
    G_GNUC_PRINTF(3, 4);

/* Wipes the bar. Call it before printing anything else. */
void progress_end(struct progress *progress);

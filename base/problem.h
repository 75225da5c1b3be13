/* The sentence that goes with a negative errno, where the errno alone would not help a user. */
#pragma once

#include <glib.h>

struct problem {
    char text[1024]; /* the cause and the remedy; not escaped, so print it with log_error() */
};

/* Fills in `problem`, unless it is NULL, and returns `error`. */
int problem_set(struct problem *problem, int error, const char *format, ...) G_GNUC_PRINTF(3, 4);

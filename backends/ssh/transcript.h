/*
 * Follows what `ssh -v` writes to its standard error. ssh exits with 255 for every failure, so only
 * this tells a server that is out of reach from one that must not be trusted.
 */
#pragma once

#include "backends/ssh/failure.h"

#define TRANSCRIPT_LINE_SIZE 1024
#define TRANSCRIPT_MESSAGES_SIZE 8192

/* All zeros is an empty transcript. */
struct transcript {
    enum failure failure;                    /* the likeliest one, should ssh now exit */
    char detail[TRANSCRIPT_LINE_SIZE];       /* the line that says most about it */
    bool awaits_user;                        /* in a window, or at a security key */
    bool involved_user;                      /* it did so at some time */
    char messages[TRANSCRIPT_MESSAGES_SIZE]; /* the lines meant for a user; empty it once shown */

    char line[TRANSCRIPT_LINE_SIZE];
    size_t line_length;
    bool detail_is_final;
    enum failure key_failure;
};

void transcript_add(struct transcript *transcript, const char *text, size_t length);

/* Starts afresh, since whatever went wrong on the way to a login no longer matters. */
void transcript_logged_in(struct transcript *transcript);

/*
 * Going into the background. Threads do not survive a fork, so it comes first of all; the child
 * keeps the terminal for prompts and errors until it has mounted, and the parent waits for that.
 */
#pragma once

#include "base/problem.h"

/* Returns in the child alone, with `parent` for background_detach(). The parent exits for it. */
int background_fork(int *parent, struct problem *problem);

/* Leaves the terminal, logs to syslog from here on, and lets the parent exit with 0. */
void background_detach(int *parent);

/* Programs that we start: ssh and ssh-keygen. */
#pragma once

#include "backends/ssh/patience.h"

struct child_plan {
    char *const *argv;
    char *const *environment; /* NULL for ours */
    int directory;            /* its working directory, or -1 for the root */
    const char *terminal;     /* the path of its controlling terminal, or NULL for none */
    int input;                /* or -1 for none */
    int output;
    int errors;
};

/*
 * Starts a program in a session of its own, out of reach of the user's terminal, with default
 * signal handling and no other descriptor of ours. It must be ended with child_end().
 */
int child_start(const struct child_plan *plan, pid_t *child, struct problem *problem);

/* Its exit status if it exits within `seconds`, else -1, as also when a signal ended it. */
int child_status(pid_t child, double seconds);

/* Ends and reaps it, along with its process group. */
void child_end(pid_t child);

/* Runs a program to its end. Returns its exit status, and appends what it printed. */
int child_run(char *const *argv, int directory, const struct patience *patience, GString *output,
              GString *errors, struct problem *problem);

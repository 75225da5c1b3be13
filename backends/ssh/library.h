/* A login through libssh2, whose window can be as large as the link needs. */
#pragma once

#include "backends/ssh/program.h"

/* What a dial found out, whether it worked or not. */
struct library_findings {
    double round_trip; /* in seconds, after a login */
    bool is_lasting;   /* the server was tried, and would turn libssh2 away again */
};

/*
 * Fails as dialer_ops.dial does, or in two more ways, after which the ssh program may do better:
 *   -ENOKEY    the host is not known yet
 *   -ENOTSUP   libssh2 cannot do this; `problem` has the reason, as a phrase
 */
int library_dial(const struct attempt *attempt, struct stream **stream,
                 struct library_findings *findings, struct problem *problem);

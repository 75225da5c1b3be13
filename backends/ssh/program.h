/* A stream through the ssh program, which can do every login that `sftp` can. */
#pragma once

#include "backends/ssh/target.h"

/* One dial, on either transport. */
struct attempt {
    const struct target *target;
    const struct dial_request *request;
    const void *greeting;
    size_t greeting_length;
    const char *password; /* or NULL */
};

/* Fails as dialer_ops.dial does. `attended` tells whether another login would need the user. */
int program_dial(const struct attempt *attempt, struct stream **stream, bool *attended,
                 struct problem *problem);

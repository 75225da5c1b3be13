/* The ways in which a login fails, so that both transports word them alike. */
#pragma once

#include "backends/ssh/target.h"

enum failure {
    FAILURE_UNREACHABLE,
    FAILURE_LOST,
    FAILURE_KEY_UNKNOWN,
    FAILURE_KEY_CHANGED,
    FAILURE_KEY_REVOKED,
    FAILURE_NO_ALGORITHM,
    FAILURE_REFUSED,
    FAILURE_PROMPT,
    FAILURE_NO_SFTP,
};

/* Returns the error that dialer_ops.dial gives for it. `detail` may be "". */
int failure_explain(enum failure failure, const struct target *target, const char *detail,
                    struct problem *problem);

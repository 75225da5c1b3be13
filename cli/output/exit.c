#include "cli/output/exit.h"

#include "base/log.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

int exit_after_output(int status)
{
    int error = fflush(stdout) != 0 ? errno : EIO;
    if (!ferror(stdout) || status != EXIT_SUCCESS)
        return status;
    log_error("cannot write the output: %s; send it somewhere else", strerror(error));
    return EXIT_FAILURE;
}

/* The exit statuses of both programs: EXIT_SUCCESS, EXIT_FAILURE and this. */
#pragma once

#include <stdlib.h>

#define EXIT_USAGE 2

/* `status`, or EXIT_FAILURE with a message if standard output could not be written. */
int exit_after_output(int status);

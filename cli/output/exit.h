/* The exit statuses of both programs: EXIT_SUCCESS, EXIT_FAILURE and this. */
#pragma once

#include <stdlib.h>

#define EXIT_USAGE 2

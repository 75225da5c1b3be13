/* Time, in seconds. */
#pragma once

#include <time.h>

/* A clock that never steps back and goes on during suspend. It is always above 0. */
double clock_now(void);

/* The time of day. */
struct timespec clock_wall(void);

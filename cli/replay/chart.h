/* Cost against cache size, one line for each policy, as SVG. */
#pragma once

#include "cli/replay/grid.h"

/* For the caller to free. `title` may hold any bytes. */
char *chart_draw(const struct grid *grid, const char *title);

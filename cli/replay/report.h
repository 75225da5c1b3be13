/* What `landlordctl sim` prints on standard output. */
#pragma once

#include "cli/replay/grid.h"
#include "policy/sim/loose.h"

/*
 * One row for each size and policy. With `looseness`, which needs the bound among the policies,
 * each row also says whether its size is bad, and the table has only a summary for each policy.
 */
void report_table(const struct grid *grid, const struct looseness *looseness);
void report_json(const struct grid *grid, const struct looseness *looseness);
void report_csv(const struct grid *grid, const struct looseness *looseness);

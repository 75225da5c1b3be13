/* The cells of one row of CSV, and the numbers in them. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum cell_fault {
    CELL_SOUND,
    CELL_OPEN_QUOTE,
    CELL_TEXT_AFTER_QUOTE,
    CELL_MISSING,
    CELL_NEGATIVE,
    CELL_AMBIGUOUS,
    CELL_NOT_A_NUMBER,
    CELL_NOT_WHOLE,
    CELL_TOO_LARGE,
};

/*
 * Cuts the first cell off *row, in place, without its quotes or the blanks around it. *row becomes
 * the rest, or NULL after the last cell.
 */
enum cell_fault cell_take(char **row, char separator, char **cell);

/* Whole bytes, up to INT64_MAX. */
enum cell_fault cell_size(const char *cell, uint64_t *size);

/* Seconds, up to POLICY_MAX_COST. The separator decides what a comma can mean. */
enum cell_fault cell_cost(const char *cell, char separator, double *cost);

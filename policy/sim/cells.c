#include "policy/sim/cells.h"

#include "policy/policy.h"

#include <math.h>
#include <string.h>

#define DIGITS "0123456789"
#define NO_BREAK_SPACE "\xc2\xa0"
#define GROUP 3

/* Longer than any number that a program writes. */
#define NUMBER_SIZE 400

static bool is_blank(char character, char separator)
{
    return character != separator && (character == ' ' || character == '\t');
}

static bool is_no_break_space(const char *at)
{
    return at[0] == NO_BREAK_SPACE[0] && at[1] == NO_BREAK_SPACE[1];
}

static char *skip_blanks(char *at, char separator)
{
    while (is_blank(*at, separator) || is_no_break_space(at))
        at += is_no_break_space(at) ? 2 : 1;
    return at;
}

static char *drop_blanks(const char *start, char *end, char separator)
{
    for (;;) {
        if (end - start >= 1 && is_blank(end[-1], separator))
            end -= 1;
        else if (end - start >= 2 && is_no_break_space(end - 2))
            end -= 2;
        else
            return end;
    }
}

/* Moves the text over its opening quote. Returns what follows the closing one, or NULL. */
static char *unquote(char *quote, char **end)
{
    *end = quote;
    for (char *at = quote + 1; *at; at++) {
        if (*at == '"' && *++at != '"')
            return at;
        *(*end)++ = *at;
    }
    return NULL;
}

enum cell_fault cell_take(char **row, char separator, char **cell)
{
    char *start = skip_blanks(*row, separator);
    char *stop = start;
    char *end = NULL;
    if (*start == '"') {
        stop = unquote(start, &end);
        if (!stop)
            return CELL_OPEN_QUOTE;
        stop = skip_blanks(stop, separator);
        if (*stop && *stop != separator)
            return CELL_TEXT_AFTER_QUOTE;
    } else {
        while (*stop && *stop != separator)
            stop++;
        end = drop_blanks(start, stop, separator);
    }
    *row = *stop ? stop + 1 : NULL;
    *end = '\0';
    *cell = start;
    return CELL_SOUND;
}

/* Copies the cell with one space for each blank or apostrophe, which can only group digits. */
static enum cell_fault normalise(const char *cell, char number[NUMBER_SIZE])
{
    static const char *const spacers[] = {NO_BREAK_SPACE, "\u202f", "\u2009",
                                          "\u2019",       "\xa0",   "'"};
    if (strlen(cell) >= NUMBER_SIZE)
        return CELL_NOT_A_NUMBER;
    if (*cell && !cell[strspn(cell, DIGITS ".,")]) {
        g_strlcpy(number, cell, NUMBER_SIZE);
        return CELL_SOUND;
    }
    g_autoptr(GString) text = g_string_new(cell);
    g_string_replace(text, "\u2212", "-", 0);
    for (size_t i = 0; i < G_N_ELEMENTS(spacers); i++)
        g_string_replace(text, spacers[i], " ", 0);
    const char *bare = g_strstrip(text->str);
    if (!*bare)
        return CELL_MISSING;
    g_strlcpy(number, bare + (*bare == '+'), NUMBER_SIZE);
    return CELL_SOUND;
}

/* Whether `number` begins like 1,234 or 12,345,678 with `mark` for the comma. */
static bool is_grouped(const char *number, char mark)
{
    size_t lead = strspn(number, DIGITS);
    if (lead == 0 || lead > GROUP || number[0] == '0' || number[lead] != mark)
        return false;
    for (number += lead; *number == mark; number += 1 + GROUP) {
        if (strspn(number + 1, DIGITS) != GROUP)
            return false;
    }
    return !strchr(number, mark) && *number != 'e' && *number != 'E';
}

/* Whether `number` is all of 1,234: a thousand and more, or a little over one. */
static bool reads_two_ways(const char *number, char mark)
{
    return is_grouped(number, mark) && strlen(strchr(number, mark)) == 1 + GROUP;
}

/* Leaves no digit groups, and a point for the decimal mark. Never takes `decimal` for a group's. */
static void simplify(char *number, char decimal)
{
    for (const char *mark = " ,."; *mark; mark++) {
        if (*mark == decimal || !is_grouped(number, *mark) || reads_two_ways(number, '.') ||
            reads_two_ways(number, ','))
            continue;
        for (char *at = strchr(number, *mark); at; at = strchr(at, *mark))
            memmove(at, at + 1, strlen(at));
        break;
    }
    g_strdelimit(number, ",", '.');
}

static enum cell_fault evaluate(const char *number, double *value)
{
    char *end = NULL;
    double result = g_ascii_strtod(number, &end);
    if (end == number || *end || number[strspn(number, DIGITS ".eE+-")])
        return CELL_NOT_A_NUMBER;
    if (result < 0)
        return CELL_NEGATIVE;
    *value = fabs(result);
    return CELL_SOUND;
}

enum cell_fault cell_size(const char *cell, uint64_t *size)
{
    char number[NUMBER_SIZE];
    enum cell_fault fault = normalise(cell, number);
    if (fault)
        return fault;
    if (reads_two_ways(number, ',') || reads_two_ways(number, '.'))
        return CELL_AMBIGUOUS;
    simplify(number, '\0');
    if (g_ascii_string_to_unsigned(number, 10, 0, INT64_MAX, size, NULL))
        return CELL_SOUND;

    double value = 0;
    fault = evaluate(number, &value);
    if (fault)
        return fault;
    if (value >= 0x1p63)
        return CELL_TOO_LARGE;
    if (value != floor(value))
        return CELL_NOT_WHOLE;
    *size = (uint64_t)value;
    return CELL_SOUND;
}

enum cell_fault cell_cost(const char *cell, char separator, double *cost)
{
    char number[NUMBER_SIZE];
    enum cell_fault fault = normalise(cell, number);
    if (fault)
        return fault;
    if (separator == ',' && reads_two_ways(number, ','))
        return CELL_AMBIGUOUS;
    simplify(number, separator == ',' ? '\0' : ',');
    if (strchr(number, '.') != strrchr(number, '.'))
        return CELL_AMBIGUOUS;

    double value = 0;
    fault = evaluate(number, &value);
    if (fault)
        return fault;
    if (value > POLICY_MAX_COST)
        return CELL_TOO_LARGE;
    *cost = value;
    return CELL_SOUND;
}

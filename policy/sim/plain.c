#include "policy/sim/plain.h"

#include <glib.h>
#include <string.h>

/* So many digits are exact in a double, and so is their quotient by a power of ten. */
#define EXACT_DIGITS 15

/* Each of these returns what follows the cell, or NULL if it is not plain. */

static const char *take_digits(const char *at, uint64_t *value)
{
    const char *start = at;
    uint64_t sum = 0;
    for (; *at >= '0' && *at <= '9'; at++)
        sum = 10 * sum + (*at - '0');
    *value = sum;
    return at > start && at - start <= EXACT_DIGITS ? at : NULL;
}

static const char *take_cost(const char *start, double *cost)
{
    static const uint64_t powers[EXACT_DIGITS] = {
        1,           10,           100,           1000,           10000,
        100000,      1000000,      10000000,      100000000,      1000000000,
        10000000000, 100000000000, 1000000000000, 10000000000000, 100000000000000,
    };
    uint64_t whole = 0;
    const char *point = take_digits(start, &whole);
    *cost = (double)whole;
    if (!point || *point != '.')
        return point;

    uint64_t fraction = 0;
    const char *end = take_digits(point + 1, &fraction);
    if (end && end - start - 1 <= EXACT_DIGITS) {
        uint64_t scale = powers[end - point - 1];
        *cost = (double)(whole * scale + fraction) / (double)scale;
        return end;
    }
    char *rest = NULL;
    *cost = g_ascii_strtod(start, &rest);
    return rest == point + 1 + strspn(point + 1, "0123456789") ? rest : NULL;
}

static bool is_visible(char character)
{
    return character > ' ' && character <= '~' && character != '"';
}

/* Text with nothing to trim or unquote. */
static const char *take_text(const char *at, char separator)
{
    if (*at == separator || !is_visible(*at))
        return NULL;
    while (*at && *at != separator)
        at++;
    return is_visible(at[-1]) ? at : NULL;
}

static const char *skip_cell(const char *at, char separator)
{
    if (*at != '"')
        return take_text(at, separator);
    at = strchr(at + 1, '"');
    return at ? at + 1 : NULL;
}

bool plain_read_row(const struct layout *layout, const char *line, struct row_values *values)
{
    const char *at = line;
    for (size_t place = 0; place < layout->width; place++) {
        if (place > 0 && *at++ != layout->separator)
            return false;
        if (place == layout->places[COLUMN_KEY]) {
            values->key = at;
            at = take_text(at, layout->separator);
            values->key_length = at ? at - values->key : 0;
        } else if (place == layout->places[COLUMN_SIZE]) {
            at = take_digits(at, &values->size);
        } else if (place == layout->places[COLUMN_COST]) {
            at = take_cost(at, &values->cost);
        } else {
            at = skip_cell(at, layout->separator);
        }
        if (!at)
            return false;
    }
    return *at == '\0';
}

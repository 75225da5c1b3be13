#include "base/units.h"

#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#define KIB 1024.0
#define MINUTE 60.0
#define HOUR 3600.0
#define DAY 86400.0
#define CENTURY (36525 * DAY)

/* Longer than any number that is in range and was written in good faith. */
#define LONGEST_TEXT 63

struct unit {
    const char *names; /* separated by spaces */
    double factor;
};

static const struct unit size_units[] = {
    {"b byte bytes", 1},  {"k ki kib", 0x1p10}, {"m mi mib", 0x1p20}, {"g gi gib", 0x1p30},
    {"t ti tib", 0x1p40}, {"p pi pib", 0x1p50}, {"kb", 1e3},          {"mb", 1e6},
    {"gb", 1e9},          {"tb", 1e12},         {"pb", 1e15},         {NULL, 0},
};

static const struct unit duration_units[] = {
    {"ms", 1e-3},
    {"s sec secs second seconds", 1},
    {"m min mins minute minutes", MINUTE},
    {"h hour hours", HOUR},
    {"d day days", DAY},
    {NULL, 0},
};

/* A text taken apart as digits[.digits][ ][unit]. */
struct quantity {
    uint64_t whole; /* UINT64_MAX if it is that or more */
    double fraction;
    double value;
    bool has_point;
    char unit[LONGEST_TEXT + 1];
};

static bool take_apart(const char *text, struct quantity *quantity)
{
    char buffer[LONGEST_TEXT + 1];
    if (g_strlcpy(buffer, text, sizeof buffer) >= sizeof buffer)
        return false;
    char *start = g_strstrip(buffer);
    char *point = start + strspn(start, "0123456789");
    char *end = *point == '.' ? point + 1 + strspn(point + 1, "0123456789") : point;
    quantity->has_point = end != point;
    if (end - start == quantity->has_point)
        return false;
    g_strlcpy(quantity->unit, end + strspn(end, " \t"), sizeof quantity->unit);
    *end = '\0';
    quantity->whole = g_ascii_strtoull(start, NULL, 10);
    quantity->fraction = g_ascii_strtod(point, NULL);
    quantity->value = g_ascii_strtod(start, NULL);
    return true;
}

/* 1 for no unit at all, and 0 for an unknown one. */
static double factor_of(const char *name, const struct unit *units)
{
    if (!*name)
        return 1;
    g_autofree char *lower = g_ascii_strdown(name, -1);
    for (; units->names; units++) {
        g_auto(GStrv) names = g_strsplit(units->names, " ", -1);
        if (g_strv_contains((const char *const *)names, lower))
            return units->factor;
    }
    return 0;
}

int units_parse_count(const char *text, uint64_t limit, uint64_t *count, struct problem *problem)
{
    struct quantity quantity;
    if (!take_apart(text, &quantity) || quantity.has_point || *quantity.unit)
        return problem_set(problem, -EINVAL, "'%.64s' is not a whole number; use digits only",
                           text);
    g_autofree char *digits = g_strstrip(g_strdup(text));
    if (!g_ascii_string_to_unsigned(digits, 10, 0, limit, NULL, NULL))
        return problem_set(problem, -ERANGE, "'%s' is too large; the limit is %" PRIu64, text,
                           limit);
    *count = quantity.whole;
    return 0;
}

int units_parse_number(const char *text, double limit, double *number, struct problem *problem)
{
    struct quantity quantity;
    if (!take_apart(text, &quantity) || *quantity.unit)
        return problem_set(problem, -EINVAL,
                           "'%.64s' is not a number from 0 to %g; write it like 1 or 0.5", text,
                           limit);
    if (quantity.value > limit)
        return problem_set(problem, -ERANGE, "'%s' is too large; use a number from 0 to %g", text,
                           limit);
    *number = quantity.value;
    return 0;
}

int units_parse_size(const char *text, uint64_t *bytes, struct problem *problem)
{
    struct quantity quantity;
    uint64_t factor = 0;
    if (take_apart(text, &quantity))
        factor = (uint64_t)factor_of(quantity.unit, size_units);
    /* "1.000" is a thousand to some people, and no number of bytes has a fraction. */
    if (factor == 0 || (factor == 1 && quantity.has_point))
        return problem_set(problem, -EINVAL,
                           "'%.64s' is not a size; write it like 4096, 500M, 10G or 1.5GiB", text);
    uint64_t part = (uint64_t)llround(quantity.fraction * (double)factor);
    if (quantity.whole > (INT64_MAX - part) / factor)
        return problem_set(problem, -ERANGE, "'%s' is too large; a size is below 8192P", text);
    *bytes = quantity.whole * factor + part;
    return 0;
}

bool units_is_share(const char *text)
{
    return strchr(text, '%') != NULL;
}

int units_parse_share(const char *text, double *share, struct problem *problem)
{
    struct quantity quantity;
    if (!take_apart(text, &quantity) || strcmp(quantity.unit, "%") != 0)
        return problem_set(problem, -EINVAL, "'%.64s' is not a share; write it like 20%%", text);
    if (quantity.value <= 0 || quantity.value > 100)
        return problem_set(problem, -ERANGE,
                           "'%s' is out of range; use more than 0%% and at most 100%%", text);
    *share = quantity.value / 100;
    return 0;
}

int units_parse_duration(const char *text, double *seconds, struct problem *problem)
{
    struct quantity quantity = {0};
    double factor = take_apart(text, &quantity) ? factor_of(quantity.unit, duration_units) : 0;
    if (factor == 0)
        return problem_set(problem, -EINVAL,
                           "'%.64s' is not a duration; write it like 20, 250ms, 30s, 5m or 2h",
                           text);
    if (quantity.value * factor > CENTURY)
        return problem_set(problem, -ERANGE, "'%s' is too long; the limit is 100 years", text);
    *seconds = quantity.value * factor;
    return 0;
}

/* The decimals that give `value` three digits once it is rounded. */
static int decimals_for(double value)
{
    if (value < 9.995)
        return 2;
    return value < 99.95 ? 1 : 0;
}

struct units_text units_size(uint64_t bytes)
{
    static const char *const names[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    double value = (double)bytes;
    size_t unit = 0;
    for (; round(value) >= KIB; unit++)
        value /= KIB;
    struct units_text result;
    g_snprintf(result.text, sizeof result.text, "%.*f %s", unit ? decimals_for(value) : 0, value,
               names[unit]);
    return result;
}

struct units_text units_count(uint64_t count, const char *one, const char *many)
{
    struct units_text result;
    g_snprintf(result.text, sizeof result.text, "%" PRIu64 " %s", count, count == 1 ? one : many);
    return result;
}

struct units_text units_duration(double seconds)
{
    struct units_text result;
    char *text = result.text;
    size_t room = sizeof result.text;
    double rounded = round(seconds);
    if (!isfinite(seconds) || seconds < 0)
        g_strlcpy(text, "-", room);
    else if (seconds == 0)
        g_strlcpy(text, "0 s", room);
    else if (seconds < 0.00005)
        g_strlcpy(text, "<0.1 ms", room);
    else if (seconds < 0.9995)
        g_snprintf(text, room, "%.*f ms", seconds < 0.00995 ? 1 : 0, seconds * 1e3);
    else if (rounded < MINUTE)
        g_snprintf(text, room, "%.*f s", decimals_for(seconds), seconds);
    else if (rounded < HOUR)
        g_snprintf(text, room, "%.0f min %.0f s", floor(rounded / MINUTE), fmod(rounded, MINUTE));
    else if (rounded < DAY)
        g_snprintf(text, room, "%.0f h %.0f min", floor(rounded / HOUR),
                   floor(fmod(rounded, HOUR) / MINUTE));
    else
        g_snprintf(text, room, "%.6g d %.0f h", floor(rounded / DAY),
                   floor(fmod(rounded, DAY) / HOUR));
    return result;
}

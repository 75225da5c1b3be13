#include "base/problem.h"

int problem_set(struct problem *problem, int error, const char *format, ...)
{
    if (!problem)
        return error;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_strlcpy(problem->text, text, sizeof problem->text);
    return error;
}

#include "policy/sim/record.h"

#include "base/text.h"

#include <inttypes.h>
#include <string.h>

const char *trace_header(void)
{
    return "key,size,cost,path\n";
}

void trace_append_cost(GString *out, double cost)
{
    char text[G_ASCII_DTOSTR_BUF_SIZE];
    if (g_ascii_strtod(g_ascii_formatd(text, sizeof(text), "%.15g", cost), NULL) != cost)
        g_ascii_formatd(text, sizeof(text), "%.17g", cost);
    g_string_append(out, text);
}

static void append_text(GString *out, const char *raw)
{
    g_autofree char *text = text_escape(raw);
    g_string_append_c(out, '"');
    /* Quotes do not stop a spreadsheet from running a formula, but a leading apostrophe does. */
    char first = text[strspn(text, " ")];
    if (first && strchr("=+-@'", first))
        g_string_append_c(out, '\'');
    for (const char *at = text; *at; at++) {
        if (*at == '"')
            g_string_append_c(out, '"');
        g_string_append_c(out, *at);
    }
    g_string_append_c(out, '"');
}

void trace_append_row(GString *out, uint64_t key, uint64_t size, double cost, const char *path)
{
    g_string_append_printf(out, "%" PRIu64 ",%" PRIu64 ",", key, size);
    trace_append_cost(out, cost);
    g_string_append_c(out, ',');
    append_text(out, path);
    g_string_append_c(out, '\n');
}

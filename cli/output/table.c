#include "cli/output/table.h"

#include "base/text.h"

#include <string.h>

#define GUTTER 2

struct table {
    char *alignment;
    size_t columns;
    int *widths;
    GPtrArray *cells;
};

struct table *table_new(const char *alignment)
{
    struct table *table = g_new(struct table, 1);
    table->alignment = g_strdup(alignment);
    table->columns = strlen(alignment);
    table->widths = g_new0(int, table->columns);
    table->cells = g_ptr_array_new_with_free_func(g_free);
    return table;
}

void table_free(struct table *table)
{
    if (!table)
        return;
    g_ptr_array_unref(table->cells);
    g_free(table->widths);
    g_free(table->alignment);
    g_free(table);
}

static int width_on_screen(const char *text)
{
    int width = 0;
    for (; *text; text = g_utf8_next_char(text)) {
        gunichar character = g_utf8_get_char(text);
        if (!g_unichar_iszerowidth(character))
            width += g_unichar_iswide(character) ? 2 : 1;
    }
    return width;
}

void table_cell(struct table *table, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *raw = g_strdup_vprintf(format, arguments);
    va_end(arguments);

    char *cell = text_escape(raw);
    int *widest = &table->widths[table->cells->len % table->columns];
    *widest = MAX(*widest, width_on_screen(cell));
    g_ptr_array_add(table->cells, cell);
}

void table_cells(struct table *table, const char *first, ...)
{
    va_list arguments;
    va_start(arguments, first);
    for (const char *cell = first; cell; cell = va_arg(arguments, const char *))
        table_cell(table, "%s", cell);
    va_end(arguments);
}

void table_print(const struct table *table, FILE *out)
{
    int spaces = 0; /* owed to the next cell that has text, so that no line ends in padding */
    for (unsigned i = 0; i < table->cells->len; i++) {
        size_t column = i % table->columns;
        const char *cell = table->cells->pdata[i];
        int padding = table->widths[column] - width_on_screen(cell);
        int before = table->alignment[column] == 'r' ? padding : 0;
        spaces += before;
        if (*cell) {
            fprintf(out, "%*s%s", spaces, "", cell);
            spaces = 0;
        }
        spaces += padding - before + GUTTER;
        if (column + 1 == table->columns || i + 1 == table->cells->len) {
            fputc('\n', out);
            spaces = 0;
        }
    }
}

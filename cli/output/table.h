/* A table for people, with aligned columns. */
#pragma once

#include <glib.h>
#include <stdio.h>

typedef struct table text_table;

/* `alignment` has one letter for each column: l for left, r for right. */
struct table *table_new(const char *alignment);
void table_free(struct table *table);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(text_table, table_free)

/* Adds the next cell, row by row. The whole of it is escaped, so arguments may be file names. */
void table_cell(struct table *table, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Adds several cells, such as the headings. */
void table_cells(struct table *table, const char *first, ...) G_GNUC_NULL_TERMINATED;

void table_print(const struct table *table, FILE *out);

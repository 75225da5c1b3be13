#include "policy/sim/reader.h"

#include "policy/sim/cells.h"
#include "policy/sim/lines.h"
#include "policy/sim/plain.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <xxhash.h>

#define SEPARATORS ",;\t|"
#define REQUESTS_PER_REPORT 65536

static const struct {
    const char *name;
    const char *unit;
    const char *headings; /* a pattern for what may follow the name */
    const char *example;
} columns[COLUMN_COUNT] = {
    [COLUMN_KEY] = {"key", "text", "", "a name or a number"},
    [COLUMN_SIZE] = {"size", "bytes", "b|bytes?", "whole bytes, such as 1234"},
    [COLUMN_COST] = {"cost", "seconds", "s|secs?|seconds?", "seconds, such as 0.25"},
};

struct reader {
    struct lines *lines;
    struct layout layout;
    uint64_t row_line; /* where the current row began */
    GString *row;      /* as it was read, for cutting it up again with the next line */
    GString *scratch;
    struct problem *problem;

    uint64_t size_sum;
    bool ends_in_total; /* the latest request may be a spreadsheet's sum of those before */
};

struct row {
    const char *cells[COLUMN_COUNT];
    const char *surplus; /* the first cell with text beyond the header's width */
    bool has_text;
};

G_GNUC_PRINTF(2, 3) static int refuse(const struct reader *reader, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *cause = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return problem_set(reader->problem, -EINVAL, "line %" PRIu64 ": %s", reader->row_line, cause);
}

static int refuse_cell(const struct reader *reader, enum column column, const char *cell,
                       enum cell_fault fault)
{
    static const char *const faults[] = {
        [CELL_NEGATIVE] = "negative",
        [CELL_AMBIGUOUS] = "ambiguous, since a mark in it may group digits or begin a fraction",
        [CELL_NOT_A_NUMBER] = "not a number",
        [CELL_NOT_WHOLE] = "not a whole number",
        [CELL_TOO_LARGE] = "too large",
    };
    if (fault == CELL_MISSING)
        return refuse(reader, "the %s is missing; give %s", columns[column].name,
                      columns[column].example);
    return refuse(reader, "the %s '%.40s' is %s; give %s", columns[column].name, cell,
                  faults[fault], columns[column].example);
}

/* What follows the column's name in `heading`, as in "Size (bytes)". NULL if it names another. */
static const char *after_name(const char *heading, enum column column)
{
    heading += strspn(heading, "# ");
    size_t length = strlen(columns[column].name);
    if (g_ascii_strncasecmp(heading, columns[column].name, length) != 0)
        return NULL;
    const char *rest = heading + length + strspn(heading + length, " ");
    return !*rest || *rest == '(' || *rest == '[' ? rest : NULL;
}

static bool is_right_unit(const char *rest, enum column column)
{
    if (!*rest || column == COLUMN_KEY)
        return true;
    g_autofree char *pattern = g_strdup_printf("^[([] *(%s) *[])] *$", columns[column].headings);
    return g_regex_match_simple(pattern, rest, G_REGEX_CASELESS | G_REGEX_RAW, 0);
}

/* Returns 1 if `line` is the header with this separator, and 0 if it is not. */
static int try_header(struct reader *reader, const char *line, char separator)
{
    struct layout layout = {.separator = separator,
                            .places = {COLUMN_ABSENT, COLUMN_ABSENT, COLUMN_ABSENT}};
    int error = 0;
    for (char *rest = g_string_assign(reader->scratch, line)->str; rest; layout.width++) {
        char *heading = NULL;
        if (cell_take(&rest, separator, &heading))
            return 0;
        for (enum column column = 0; column < COLUMN_COUNT; column++) {
            const char *unit = after_name(heading, column);
            if (!unit)
                continue;
            if (layout.places[column] != COLUMN_ABSENT)
                error = refuse(reader, "two columns are named '%s', which is ambiguous; rename one",
                               columns[column].name);
            else if (!is_right_unit(unit, column))
                error = refuse(reader, "the column '%.40s' is not in %s; convert it", heading,
                               columns[column].unit);
            layout.places[column] = layout.width;
        }
    }
    if (layout.places[COLUMN_KEY] == COLUMN_ABSENT || layout.places[COLUMN_SIZE] == COLUMN_ABSENT)
        return 0;
    reader->layout = layout;
    return error ? error : 1;
}

static int find_header(struct reader *reader)
{
    g_autofree char *first = NULL;
    uint64_t first_line = 1;
    while (lines_number(reader->lines) < READER_HEADER_LINES) {
        char *line = NULL;
        int error = lines_next(reader->lines, &line, reader->problem);
        if (error)
            return error;
        if (!line)
            break;
        reader->row_line = lines_number(reader->lines);
        for (const char *separator = SEPARATORS; *separator; separator++) {
            int found = try_header(reader, line, *separator);
            if (found)
                return MIN(found, 0);
        }
        if (!first && *line) {
            first = g_strdup(line);
            first_line = reader->row_line;
        }
    }
    if (!first)
        return problem_set(reader->problem, -EINVAL,
                           "it is empty; a trace begins with the header key,size");
    reader->row_line = first_line;
    return refuse(reader,
                  "'%.40s' is not a header with the columns 'key' and 'size', and none follows "
                  "within %d lines; add one, such as key,size,cost",
                  first, READER_HEADER_LINES);
}

static enum cell_fault cut_row(const struct layout *layout, char *rest, struct row *row)
{
    *row = (struct row){.cells = {"", "", ""}};
    for (size_t place = 0; rest; place++) {
        char *cell = NULL;
        enum cell_fault fault = cell_take(&rest, layout->separator, &cell);
        if (fault)
            return fault;
        if (!*cell)
            continue;
        row->has_text = true;
        if (place >= layout->width && !row->surplus)
            row->surplus = cell;
        for (enum column column = 0; column < COLUMN_COUNT; column++) {
            if (place == layout->places[column])
                row->cells[column] = cell;
        }
    }
    return CELL_SOUND;
}

/* Adds lines to the row up to one with an odd number of quotes, which closes the open cell. */
static int extend_row(struct reader *reader)
{
    for (bool open = true; open;) {
        char *line = NULL;
        int error = lines_next(reader->lines, &line, reader->problem);
        if (error)
            return error;
        if (!line || reader->row->len + strlen(line) >= LINES_MAX_LENGTH)
            return refuse(reader, "a quote is never closed; close it, or double it inside quotes");
        g_string_append(g_string_append_c(reader->row, '\n'), line);
        for (const char *quote = strchr(line, '"'); quote; quote = strchr(quote + 1, '"'))
            open = !open;
    }
    return 0;
}

/* Cuts up the row that begins with `line`. A quoted cell may go on over further lines. */
static int read_row(struct reader *reader, char *line, struct row *row)
{
    g_string_assign(reader->row, line);
    enum cell_fault fault = cut_row(&reader->layout, line, row);
    while (fault == CELL_OPEN_QUOTE) {
        int error = extend_row(reader);
        if (error)
            return error;
        g_string_assign(reader->scratch, reader->row->str);
        fault = cut_row(&reader->layout, reader->scratch->str, row);
    }
    if (fault)
        return refuse(reader, "text follows a closing quote; double each quote inside quotes");
    if (row->surplus)
        return refuse(reader,
                      "'%.40s' lies beyond the header's %zu columns, so the row is ambiguous; put "
                      "quotes around a cell that holds the separator, and write a decimal point",
                      row->surplus, reader->layout.width);
    return 0;
}

/* Files that were joined repeat their header. */
static bool repeats_header(const struct row *row)
{
    return after_name(row->cells[COLUMN_KEY], COLUMN_KEY) &&
           after_name(row->cells[COLUMN_SIZE], COLUMN_SIZE);
}

/* Returns 1 if the row that begins with `line` is a request, and 0 if it is to be skipped. */
static int read_values(struct reader *reader, char *line, struct row_values *values)
{
    struct row row;
    int error = read_row(reader, line, &row);
    if (error || !row.has_text || repeats_header(&row))
        return error;

    values->key = row.cells[COLUMN_KEY];
    values->key_length = strlen(values->key);
    if (values->key_length == 0)
        return refuse_cell(reader, COLUMN_KEY, values->key, CELL_MISSING);
    enum cell_fault fault = cell_size(row.cells[COLUMN_SIZE], &values->size);
    if (fault)
        return refuse_cell(reader, COLUMN_SIZE, row.cells[COLUMN_SIZE], fault);
    if (reader->layout.places[COLUMN_COST] != COLUMN_ABSENT)
        fault = cell_cost(row.cells[COLUMN_COST], reader->layout.separator, &values->cost);
    return fault ? refuse_cell(reader, COLUMN_COST, row.cells[COLUMN_COST], fault) : 1;
}

static bool is_total(const struct reader *reader, const struct row_values *values)
{
    if (values->size != reader->size_sum || values->size == 0)
        return false;
    g_autofree char *key = g_strndup(values->key, values->key_length);
    return g_regex_match_simple("^(grand )?(totals?|sum|summe|gesamt):?$", key,
                                G_REGEX_CASELESS | G_REGEX_RAW, 0);
}

static int add_request(struct reader *reader, char *line, struct trace *trace)
{
    struct row_values values = {.cost = 1};
    if (!plain_read_row(&reader->layout, line, &values)) {
        int found = read_values(reader, line, &values);
        if (found <= 0)
            return found;
    }

    reader->ends_in_total = trace->length > 1 && is_total(reader, &values);
    reader->size_sum += values.size;

    /* Among a million keys, the chance that two share a hash is one in 37 million. */
    uint64_t key = XXH3_64bits(values.key, values.key_length);
    int error = trace_add(trace, key, values.size, values.cost);
    if (error == -EFBIG)
        return refuse(reader, "more than %d requests, which is the limit; replay a part of it",
                      TRACE_MAX_REQUESTS);
    return error ? refuse(reader, "out of memory; replay a part of it") : 0;
}

static int read_requests(struct reader *reader, reader_progress *progress, void *context,
                         struct trace *trace)
{
    for (;;) {
        char *line = NULL;
        int error = lines_next(reader->lines, &line, reader->problem);
        if (error || !line)
            return error;
        reader->row_line = lines_number(reader->lines);
        error = add_request(reader, line, trace);
        if (error)
            return error;
        if (progress && trace->length % REQUESTS_PER_REPORT == 0)
            progress(context, trace->length, lines_share_read(reader->lines));
    }
}

int trace_read(FILE *input, reader_progress *progress, void *context, struct trace **trace,
               struct problem *problem)
{
    g_autoptr(line_reader) lines = lines_new(input, TRACE_MAX_REQUESTS + READER_HEADER_LINES);
    g_autoptr(GString) row = g_string_new(NULL);
    g_autoptr(GString) scratch = g_string_new(NULL);
    g_autoptr(request_trace) result = trace_new();
    struct reader reader = {.lines = lines, .row = row, .scratch = scratch, .problem = problem};

    int error = find_header(&reader);
    if (!error)
        error = read_requests(&reader, progress, context, result);
    if (error)
        return error;
    result->length -= reader.ends_in_total;
    trace_finish(result);
    result->has_costs = reader.layout.places[COLUMN_COST] != COLUMN_ABSENT;
    *trace = g_steal_pointer(&result);
    return 0;
}

/* The trace reader takes any bytes, and whatever it accepts can be replayed. */
#include "policy/sim/bound.h"
#include "policy/sim/cells.h"
#include "policy/sim/plain.h"
#include "policy/sim/reader.h"
#include "policy/sim/replay.h"
#include "policy/table.h"
#include "tests/fuzz/fuzz.h"

#include <math.h>
#include <string.h>

/* Sums of the same costs in another order differ by less than this share. */
#define ROUNDING 1e-9

static void check_replay(const struct trace *trace, size_t pick)
{
    uint64_t cache_size = trace_footprint(trace) / 2 + 1;
    size_t kinds = 1;
    while (policy_table[kinds] != &policy_bound)
        kinds++;
    struct policy_choice choice = policy_default_choice(policy_table[pick % kinds]);
    struct tally tally = replay(trace, &choice, cache_size, NULL);
    g_assert(tally.misses >= trace->file_count && tally.misses <= trace->length);
    g_assert(isfinite(tally.cost) && tally.cost >= 0);

    g_autoptr(cost_bound) bound = bound_new(trace);
    g_assert(bound_at(bound, cache_size).cost <= tally.cost + ROUNDING * trace_total_cost(trace));
}

/* The short cut for plain rows must agree with the long way. */
static void check_plain_row(char *line, char separator)
{
    struct layout layout = {separator, 4, {[COLUMN_KEY] = 0, [COLUMN_SIZE] = 1, [COLUMN_COST] = 2}};
    struct row_values values = {0};
    if (!plain_read_row(&layout, line, &values))
        return;
    g_autofree char *key = g_strndup(values.key, values.key_length);

    char *cells[4] = {NULL};
    for (size_t i = 0; i < layout.width; i++) {
        enum cell_fault fault = cell_take(&line, separator, &cells[i]);
        g_assert(!fault && (line != NULL) == (i + 1 < layout.width));
    }
    uint64_t size = 0;
    double cost = 0;
    bool sound = !cell_size(cells[1], &size) && !cell_cost(cells[2], separator, &cost);
    g_assert(sound && strcmp(key, cells[0]) == 0 && size == values.size && cost == values.cost);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0)
        return 0;
    g_autofree char *text = g_strndup((const char *)data, size);
    g_auto(GStrv) lines = g_strsplit_set(text, "\r\n", 0);
    for (char **line = lines; *line; line++)
        check_plain_row(*line, size % 2 ? ',' : '\t');

    FILE *input = fmemopen((void *)data, size, "rb");
    g_autoptr(request_trace) trace = NULL;
    struct problem problem = {""};
    if (trace_read(input, NULL, NULL, &trace, &problem) == 0)
        check_replay(trace, size);
    else
        g_assert(!trace && problem.text[0]);
    fclose(input);
    return 0;
}

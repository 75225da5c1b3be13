#include "cli/replay/chart.h"

#include "base/text.h"
#include "base/units.h"
#include "policy/table.h"

#include <inttypes.h>
#include <math.h>

#define WIDTH 760
#define LEFT 80
#define RIGHT 610
#define TOP 44
#define BOTTOM 384
#define FOOT 56
#define LEGEND_STEP 20
#define TICKS 7

/* Okabe and Ito's colours, which stay apart for colour-blind readers. Further lines are dashed. */
static const char *const colours[] = {"#0072b2", "#e69f00", "#d55e00", "#009e73",
                                      "#cc79a7", "#56b4e9", "#777777"};

struct chart {
    const struct grid *grid;
    GString *svg;
    GArray *order;      /* the indexes of the sizes, from the smallest */
    double least, most; /* the size axis, in powers of two */
    double cost_step;
    int cost_steps;
};

static int compare_sizes(const void *a, const void *b, void *grid)
{
    uint64_t first = grid_size(grid, *(const guint *)a);
    uint64_t second = grid_size(grid, *(const guint *)b);
    return (first > second) - (first < second);
}

/* 1, 2 or 5 times a power of ten. */
static double round_step(double range)
{
    double step = pow(10, floor(log10(range / TICKS)));
    if (range / step <= TICKS)
        return step;
    if (range / step <= 2 * TICKS)
        return 2 * step;
    return range / step <= 5 * TICKS ? 5 * step : 10 * step;
}

static void fit_axes(struct chart *chart)
{
    const struct grid *grid = chart->grid;
    double highest = 0;
    for (guint size = 0; size < grid->sizes->len; size++) {
        g_array_append_val(chart->order, size);
        for (guint policy = 0; policy < grid->choices->len; policy++)
            highest = MAX(highest, grid_tally(grid, policy, size)->cost);
    }
    g_array_sort_with_data(chart->order, compare_sizes, (void *)grid);
    guint smallest = g_array_index(chart->order, guint, 0);
    guint largest = g_array_index(chart->order, guint, chart->order->len - 1);
    chart->least = floor(log2((double)grid_size(grid, smallest)));
    chart->most = MAX(chart->least + 1, ceil(log2((double)grid_size(grid, largest))));
    if (!isnormal(highest / TICKS))
        highest = 1;
    chart->cost_step = round_step(highest);
    chart->cost_steps = (int)ceil(highest / chart->cost_step);
}

/* Whole pixels need no decimal mark, which a locale could change. */
static int x_of(const struct chart *chart, double power)
{
    return LEFT +
           (int)lround((RIGHT - LEFT) * (power - chart->least) / (chart->most - chart->least));
}

static int y_of(const struct chart *chart, double cost)
{
    return BOTTOM - (int)lround((BOTTOM - TOP) * cost / (chart->cost_step * chart->cost_steps));
}

static void draw_text(struct chart *chart, int x, int y, const char *attributes, const char *raw)
{
    g_autofree char *printable = text_escape(raw);
    g_autoptr(GString) text = g_string_new(printable);
    /* XML forbids these two, even as references. */
    g_string_replace(text, "\xef\xbf\xbe", "\ufffd", 0);
    g_string_replace(text, "\xef\xbf\xbf", "\ufffd", 0);
    g_autofree char *markup = g_markup_escape_text(text->str, -1);
    g_string_append_printf(chart->svg, "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, attributes,
                           markup);
}

static void draw_size_axis(struct chart *chart)
{
    bool in_files = chart->grid->trace->ignore_size;
    int stride = (int)ceil((chart->most - chart->least) / TICKS);
    for (int power = (int)chart->least; power <= chart->most; power += stride) {
        int x = x_of(chart, power);
        struct units_text label = units_size(UINT64_C(1) << power);
        if (in_files)
            g_snprintf(label.text, sizeof(label.text), "%" PRIu64, UINT64_C(1) << power);
        g_string_append_printf(chart->svg, "<path d=\"M%d %dV%d\" stroke=\"#e4e4e4\"/>\n", x, TOP,
                               BOTTOM);
        draw_text(chart, x, BOTTOM + 18, "text-anchor=\"middle\"", label.text);
    }
    draw_text(chart, (LEFT + RIGHT) / 2, BOTTOM + 42, "text-anchor=\"middle\"",
              in_files ? "cache size (files)" : "cache size");
}

static void draw_cost_axis(struct chart *chart)
{
    for (int step = 0; step <= chart->cost_steps; step++) {
        int y = y_of(chart, step * chart->cost_step);
        char label[G_ASCII_DTOSTR_BUF_SIZE];
        g_ascii_formatd(label, sizeof(label), "%g", step * chart->cost_step);
        g_string_append_printf(chart->svg, "<path d=\"M%d %dH%d\" stroke=\"%s\"/>\n", LEFT, y,
                               RIGHT, step ? "#e4e4e4" : "#444444");
        draw_text(chart, LEFT - 8, y + 4, "text-anchor=\"end\"", label);
    }
    draw_text(chart, -(TOP + BOTTOM) / 2, 20, "text-anchor=\"middle\" transform=\"rotate(-90)\"",
              chart->grid->cost_is_time ? "cost (seconds)" : "cost");
}

static void draw_policy(struct chart *chart, guint policy)
{
    const struct grid *grid = chart->grid;
    bool is_bound = grid_choice(grid, policy)->kind == &policy_bound;
    const char *colour = is_bound ? "#000000" : colours[policy % G_N_ELEMENTS(colours)];
    const char *dashes = policy < G_N_ELEMENTS(colours) ? "none" : "8 3";
    g_autoptr(GString) points = g_string_new(NULL);

    g_string_append_printf(chart->svg,
                           "<g fill=\"%s\" stroke=\"%s\" stroke-width=\"2\" "
                           "stroke-dasharray=\"%s\">\n",
                           colour, colour, is_bound ? "2 3" : dashes);
    for (guint i = 0; i < chart->order->len; i++) {
        guint size = g_array_index(chart->order, guint, i);
        int x = x_of(chart, log2((double)grid_size(grid, size)));
        int y = y_of(chart, grid_tally(grid, policy, size)->cost);
        g_string_append_printf(points, "%s%d,%d", i ? " " : "", x, y);
        g_string_append_printf(chart->svg, "<circle cx=\"%d\" cy=\"%d\" r=\"2\" stroke=\"none\"/>",
                               x, y);
    }
    int legend_y = TOP + 8 + LEGEND_STEP * (int)policy;
    g_string_append_printf(chart->svg,
                           "\n<polyline fill=\"none\" points=\"%s\"/>\n"
                           "<path d=\"M%d %dh28\"/>\n</g>\n",
                           points->str, RIGHT + 20, legend_y);
    char name[POLICY_NAME_SIZE];
    policy_name(grid_choice(grid, policy), name);
    draw_text(chart, RIGHT + 56, legend_y + 4, "text-anchor=\"start\"", name);
}

char *chart_draw(const struct grid *grid, const char *title)
{
    g_autoptr(GArray) order = g_array_new(FALSE, FALSE, sizeof(guint));
    struct chart chart = {.grid = grid, .svg = g_string_new(NULL), .order = order};
    fit_axes(&chart);

    int height = MAX(BOTTOM + FOOT, TOP + LEGEND_STEP * (int)grid->choices->len);
    g_string_append_printf(chart.svg,
                           "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
                           "viewBox=\"0 0 %d %d\" font-family=\"sans-serif\" font-size=\"12\">\n"
                           "<title>Cost against cache size</title>\n"
                           "<rect width=\"100%%\" height=\"100%%\" fill=\"#ffffff\"/>\n",
                           WIDTH, height, WIDTH, height);
    draw_text(&chart, LEFT, TOP - 18, "font-size=\"15\"", title);
    draw_size_axis(&chart);
    draw_cost_axis(&chart);
    for (guint policy = 0; policy < grid->choices->len; policy++)
        draw_policy(&chart, policy);
    g_string_append(chart.svg, "</svg>\n");
    return g_string_free(chart.svg, FALSE);
}

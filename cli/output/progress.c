#include "cli/output/progress.h"

#include "base/clock.h"
#include "base/text.h"

#include <math.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* Work that ends sooner than this shows no bar, which would only flicker. */
#define QUIET_SECONDS 0.3
#define REDRAW_SECONDS 0.1
#define BAR_CELLS 24
#define USUAL_COLUMNS 80
#define WIPE_LINE "\r\033[K"

struct progress progress_start(void)
{
    return (struct progress){
        .on_terminal = isatty(STDERR_FILENO) && g_strcmp0(g_getenv("TERM"), "dumb") != 0,
        .next_at = clock_now() + QUIET_SECONDS,
    };
}

static long terminal_columns(void)
{
    struct winsize size;
    if (ioctl(STDERR_FILENO, TIOCGWINSZ, &size) != 0 || size.ws_col == 0)
        return USUAL_COLUMNS;
    return size.ws_col;
}

void progress_show(struct progress *progress, double share, const char *format, ...)
{
    if (!progress->on_terminal || clock_now() < progress->next_at)
        return;
    progress->next_at = clock_now() + REDRAW_SECONDS;
    progress->drawn = true;

    g_autoptr(GString) raw = g_string_new(NULL);
    if (share >= 0) {
        share = fmin(share, 1);
        g_string_append_c(raw, '[');
        for (int cell = 1; cell <= BAR_CELLS; cell++)
            g_string_append_c(raw, cell <= share * BAR_CELLS ? '#' : '-');
        g_string_append_printf(raw, "] %3.0f%%  ", floor(share * 100));
    }
    va_list arguments;
    va_start(arguments, format);
    g_string_append_vprintf(raw, format, arguments);
    va_end(arguments);

    /* A line that wraps cannot be wiped. */
    g_autofree char *line = text_escape(raw->str);
    long length = MIN(g_utf8_strlen(line, -1), terminal_columns() - 1);
    *g_utf8_offset_to_pointer(line, length) = '\0';
    fprintf(stderr, WIPE_LINE "%s", line);
}

void progress_end(struct progress *progress)
{
    if (progress->drawn)
        fputs(WIPE_LINE, stderr);
    progress->drawn = false;
}

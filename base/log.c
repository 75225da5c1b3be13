#include "base/log.h"

#include "base/lock.h"
#include "base/text.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <syslog.h>

static const struct {
    int priority;
    const char *label;
} levels[] = {
    [LOG_LEVEL_ERROR] = {LOG_ERR, ""},
    [LOG_LEVEL_WARNING] = {LOG_WARNING, "warning: "},
    [LOG_LEVEL_NOTICE] = {LOG_NOTICE, ""},
    [LOG_LEVEL_DEBUG] = {LOG_DEBUG, "debug: "},
};

static _Atomic enum log_level threshold = LOG_LEVEL_NOTICE;
static atomic_bool to_syslog;
static pthread_mutex_t trouble_lock = PTHREAD_MUTEX_INITIALIZER;
static char *trouble; /* trouble_lock */

void log_set_level(enum log_level level)
{
    threshold = level;
}

void log_use_syslog(void)
{
    openlog(program_invocation_short_name, LOG_PID, LOG_DAEMON);
    to_syslog = true;
}

void log_write(enum log_level level, const char *format, ...)
{
    if (level > threshold)
        return;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *raw = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *line = text_escape(raw);

    if (to_syslog)
        syslog(levels[level].priority, "%s", line);
    else
        fprintf(stderr, "%s: %s%s\n", program_invocation_short_name, levels[level].label, line);

    if (level <= LOG_LEVEL_WARNING) {
        WITH_LOCK(&trouble_lock);
        g_free(trouble);
        trouble = g_steal_pointer(&line);
    }
}

char *log_last_trouble(void)
{
    WITH_LOCK(&trouble_lock);
    return g_strdup(trouble);
}

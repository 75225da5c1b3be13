/* The log: standard error at first, syslog once the mount is in the background. Any thread. */
#pragma once

#include <glib.h>

enum log_level {
    LOG_LEVEL_ERROR,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_NOTICE,
    LOG_LEVEL_DEBUG,
};

/* Messages less urgent than `level` are dropped. The default is LOG_LEVEL_NOTICE. */
void log_set_level(enum log_level level);

void log_use_syslog(void);

/* Writes one line. The whole of it is escaped, so arguments may be file names or remote text. */
void log_write(enum log_level level, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* The latest error or warning, escaped, for the caller to free. NULL if there was none. */
char *log_last_trouble(void);

#define log_error(...) log_write(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_write(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_notice(...) log_write(LOG_LEVEL_NOTICE, __VA_ARGS__)
#define log_debug(...) log_write(LOG_LEVEL_DEBUG, __VA_ARGS__)

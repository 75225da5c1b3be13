/*
 * The one table of options. -o, the config file, `landlordctl set`, --help, the man page, the
 * completion and the docs all come from it. A new option is a row in table.c.
 */
#pragma once

#include "cli/options/settings.h"

enum option_group {
    OPTION_CACHE,
    OPTION_CONNECTION,
    OPTION_FILES,
    OPTION_MOUNT,
    OPTION_FRESHNESS,
    OPTION_NEEDLESS,
    OPTION_GROUP_COUNT,
};

struct option_row;

/* An option on its way into the settings. */
struct option_use {
    struct settings *settings;
    const struct option_row *row;
    const char *name;
    const char *value; /* never NULL: an option that stands alone has the value "yes" */
    void *field;       /* the row's field in `settings` */
    struct problem *problem;
};

struct option_row {
    const char *names; /* separated by spaces; a * at the end of one stands for any text */
    const char *value; /* what the help calls its value; NULL if it is a switch */
    enum option_group group;
    int (*apply)(const struct option_use *use); /* NULL if it is needless */
    size_t field;
    const char *help;
    const char *const *choices; /* all of its values, if they can be listed; they end with NULL */
};

/* Ends with a row that has no names. */
extern const struct option_row option_table[];
extern const char *const option_group_titles[OPTION_GROUP_COUNT];

/* Names count in any letter case. NULL for those of ssh, and for unknown ones. */
const struct option_row *option_find(const char *name);

/* The name of ours, of ssh's or among `others` that `name` most likely meant, or NULL. Free it. */
char *option_nearest(const char *name, const char *const *others);

/* Applies an option of the table or of ssh. `value` is NULL if it stands alone. Fails with -EINVAL.
 */
int option_apply(struct settings *settings, const char *name, const char *value,
                 struct problem *problem);

/* "dcache_max_size=N, cache_max_size=N", with `quote` around each, for the caller to free. */
char *option_synopsis(const struct option_row *row, const char *quote);

/* The command line of landlordfs. */
#pragma once

#include "cli/options/settings.h"

#define ARGUMENTS_MAX_OPTIONS 1000

enum arguments_wish {
    ARGUMENTS_MOUNT,
    ARGUMENTS_HELP,
    ARGUMENTS_VERSION,
};

struct arguments_flag {
    char letter;
    const char *long_name; /* or NULL */
    const char *value;     /* what the help calls its value; NULL if it takes none */
    const char *option;    /* the option that it stands for, or NULL */
    const char *help;
};

/* Ends with a row that has no letter. */
extern const struct arguments_flag arguments_flags[];

/* "-p PORT" or "-h, --help", for the caller to free. */
char *arguments_flag_synopsis(const struct arguments_flag *flag);

/*
 * Reads the command line and the config file into new `settings`, and finishes them. Returns an
 * enum arguments_wish, -EINVAL for wrong usage, or another error. Not for two threads at once.
 */
int arguments_read(int argc, char **argv, struct settings *settings, struct problem *problem);

/* One table of flags gives a command both its parsing and its --help. */
#pragma once

#include "base/problem.h"

#include <stdbool.h>

/* Reads `text` into `target`, whose type the reader's comment gives. */
typedef int flag_reader(const char *text, void *target, struct problem *problem);

flag_reader flag_switch;   /* bool */
flag_reader flag_text;     /* const char * */
flag_reader flag_count;    /* uint64_t */
flag_reader flag_number;   /* double */
flag_reader flag_size;     /* uint64_t */
flag_reader flag_duration; /* double */

struct flag {
    const char *name;  /* without the dashes; NULL ends the table */
    const char *value; /* as --help shows it; NULL for a switch */
    const char *help;
    flag_reader *read;
    void *target;
    bool given; /* set by flags_parse() */
};

struct usage {
    const char *operand; /* the name of the one operand, or NULL if the command takes none */
    const char *summary;
    struct flag *flags;
    void (*print_more)(void); /* the end of --help, or NULL */
};

/* Returns true to go on. Otherwise help or an error was printed, and *status is to be returned. */
bool flags_parse(const struct usage *usage, int argc, char **argv, const char **operand,
                 int *status);

bool flags_given(const struct usage *usage, const char *name);

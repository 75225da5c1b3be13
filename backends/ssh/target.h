/* What to connect to: the user's settings, and all that `ssh -G` makes of them. Never changes. */
#pragma once

#include "backends/ssh/ssh.h"

struct target {
    char *host;           /* as the user gave it */
    char *server;         /* the subsystem, or the remote command */
    bool is_subsystem;    /* which of the two */
    GStrv command;        /* ssh, or the words of ssh_command */
    GStrv arguments;      /* the user's settings, as flags of ssh */
    bool is_wrapped;      /* the command is not ssh itself, so nothing could be resolved */
    int directory;        /* that relative paths refer to; -1 if there are none */
    GHashTable *resolved; /* from a lower-case keyword to a GPtrArray of its values */
};

/* Refuses a host, user or option that ssh or a shell could take for something else. */
int target_check(const struct ssh_settings *settings, struct problem *problem);

int target_new(const struct ssh_settings *settings, struct target **target,
               struct problem *problem);
void target_free(struct target *target);

/* A keyword's first value. "" if it has none. */
const char *target_get(const struct target *target, const char *keyword);

/* A keyword's value number `index`, or NULL. */
const char *target_get_nth(const struct target *target, const char *keyword, unsigned index);

bool target_is(const struct target *target, const char *keyword, const char *value);

/* Whether `item` is in the keyword's comma-separated list. */
bool target_lists(const struct target *target, const char *keyword, const char *item);

/* `path` with ~ and the common % tokens replaced, to be freed. NULL if only ssh can tell. */
char *target_expand(const struct target *target, const char *path);

/* The command line that starts the SFTP server. `overrides` end with NULL and beat the user's. */
GStrv target_command_line(const struct target *target, const char *const *overrides);

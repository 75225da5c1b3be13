/* The folders of this machine that a mount involves. Checking them costs no login. */
#pragma once

#include "cli/options/settings.h"

/* Resolves the mount point and a local source, and checks that the mount can be made. */
int places_check(struct settings *settings, struct problem *problem);

/*
 * Settles the cache's folder and the name of its remote, and checks that nothing which the mount
 * writes lies in the mount itself. `account` is the server's "user@host:port", or NULL.
 */
int places_settle_cache(struct settings *settings, const char *account, struct problem *problem);

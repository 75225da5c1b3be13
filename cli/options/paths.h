/* Paths on this machine. Every result is for the caller to free. */
#pragma once

#include "base/problem.h"

#include <stdbool.h>

/* Makes `path` absolute: ~ and ~user are home folders, and a NULL `base` is the working one. */
int paths_expand(const char *path, const char *base, char **absolute, struct problem *problem);

/* $`variable`/landlordfs, or else ~/`usual`/landlordfs. NULL for an account with no home. */
char *paths_own_folder(const char *variable, const char *usual);

/* An absolute `path` with its links resolved, as far as it exists. */
char *paths_resolve(const char *path);

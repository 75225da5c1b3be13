/* The small text file that says a folder is a cache, of which format, and for which remote. */
#pragma once

#include "base/problem.h"

#define MARKER_NAME "CACHE"

/* 0 if the marker is ours, -ENOENT if it is missing or damaged, or a refusal with its problem. */
int marker_check(const char *folder, const char *remote, struct problem *problem);

int marker_write(const char *folder, const char *remote);

/* The refusals, for the index to give as well. Each returns its errno. */
int marker_refuse_format(const char *folder, long format, struct problem *problem);
int marker_refuse_remote(const char *folder, const char *remote, struct problem *problem);

/* The backend that serves a folder of this machine: NFS, CephFS or a slow disk. */
#pragma once

#include "backends/backend.h"

/*
 * `folder` is copied, and opened by `start`; from then on it may be mounted over. The link counts
 * as down once calls are under way and none has returned for `timeout` seconds.
 */
struct backend *local_backend_new(const char *folder, double timeout);

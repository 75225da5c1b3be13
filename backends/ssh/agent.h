/* A client of ssh-agent. libssh2 has one, but it waits for ever for an agent that is stuck. */
#pragma once

#include "backends/ssh/blob.h"
#include "backends/ssh/patience.h"

/* The public keys, as GBytes, of the agent at `path`. None if it does not answer. */
GPtrArray *agent_list(const char *path, const struct patience *patience);

/* The signature of `data`, without the name of its algorithm. NULL if the agent gives none. */
GBytes *agent_sign(const char *path, GBytes *key, struct blob data,
                   const struct patience *patience);

/* SFTP with no ssh around it: on a TCP port, or on descriptors that we were started with. */
#pragma once

#include "backends/ssh/patience.h"

/* Makes a stream to `peer`, and sends the greeting. It takes both descriptors, also on failure. */
int plain_open(int input, int output, const char *peer, const void *greeting, size_t length,
               struct stream **stream, struct problem *problem);

/* TCP connections that can be given up at any moment, also while a name is looked up. */
#pragma once

#include "backends/ssh/patience.h"

/* A socket that neither blocks nor delays, or -EHOSTDOWN, -ETIMEDOUT or -ECANCELED. */
int tcp_connect(const char *host, const char *port, int family, const struct patience *patience,
                struct problem *problem);

/* Sends a probe after each `seconds` of silence, so that routers remember the connection. */
void tcp_keep_alive(int socket, int seconds);

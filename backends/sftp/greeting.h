/* The first requests on a connection: the server's limits, the mounted folder, the account. */
#pragma once

#include "backends/sftp/client.h"

/* Takes over once the server has named its extensions. Ends by making it ready or losing it. */
void sftp_greet(struct connection *connection, unsigned extensions);

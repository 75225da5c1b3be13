/* The password of password_stdin, kept for later logins out of swap and core dumps. */
#pragma once

#include "base/problem.h"

/* Reads one line from `fd`, and nothing beyond it. */
int password_read(int fd, char **password, struct problem *problem);
void password_free(char *password);

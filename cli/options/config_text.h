/*
 * Makes a config file, as an editor saved it, into text that libconfig reads rightly.
 *
 * libconfig 1.5 stops at a byte-order mark, and silently reads 10737418240 as -2147483648. So the
 * text is decoded, and every bare value is put in quotes, to be read as -o would read it. Each line
 * keeps its number.
 */
#pragma once

#include "base/problem.h"

#define CONFIG_TEXT_MAX_BYTES 1048576

/* libconfig compares each name of a group with all before it. */
#define CONFIG_TEXT_MAX_SETTINGS 10000

/* `path` is for messages. Fails with -EINVAL. Free the text. */
int config_text_prepare(const char *path, const char *bytes, size_t length, char **text,
                        struct problem *problem);

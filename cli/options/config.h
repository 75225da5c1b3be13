/* The config file: defaults, named mounts and rules. A mistake gives -EINVAL, with file and line.
 */
#pragma once

#include "cli/options/settings.h"

typedef struct config config_file;

/* Reads the file at the absolute `path`, and checks all of it. */
int config_load(const char *path, struct config **config, struct problem *problem);

/* The same for the bytes that such a file holds. */
int config_parse(const char *path, const char *bytes, size_t length, struct config **config,
                 struct problem *problem);

void config_free(struct config *config);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(config_file, config_free)

/* Applies the defaults and then, if there is one, the mount called `name`, which sets the remote.
 */
int config_apply(const struct config *config, const char *name, struct settings *settings,
                 struct problem *problem);

/* The mount that `name` most likely meant, or NULL. The config owns the text. */
const char *config_nearest_mount(const struct config *config, const char *name);

/* Turns the absolute target of a symbolic link into one that also works inside a mount. */
#pragma once

/*
 * `target` as seen from the link at `path`, which is relative to the absolute `folder`, for the
 * caller to free. NULL unless `target` is an absolute path inside `folder`.
 */
char *relative_link(const char *folder, const char *path, const char *target);

/*
 * Some servers store a file only when its handle is closed, and empty one that is opened again.
 * The kernel does not say which close of a descriptor is the last. So on a server that may be such
 * a one, every close ends the handle, and a program that writes on has its file sent again.
 */
#pragma once

#include "fs/tree/file.h"

/* After the handle's changes were settled: closes it on the server, if it could be opened again. */
int whole_store(struct handle *handle, const struct caller *caller);

/* The same for a handle of our own that has only emptied the file, and is about to end. */
int whole_store_emptied(struct handle *handle, const struct caller *caller);

/* Whether the node has a draft that whole_store() has left with no remote. */
bool whole_is_stored(const struct node *node);

/* A stored file that we have removed cannot be opened again, so its changes stay in its copy. */
void whole_keep_if_removed(struct file *file);

/* Gives a handle that whole_store() closed a remote again. -ESTALE if the file is another now. */
int whole_reopen(struct handle *handle, const struct caller *caller, bool append);

/* Before a truncation through a handle that whole_store() may have closed. */
int whole_prepare_resize(struct handle *handle, const struct caller *caller, uint64_t size);

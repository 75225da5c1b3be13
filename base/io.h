/* Whole reads and writes on local files, and descriptors that close with their scope. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Reads exactly `length` bytes. A file that ends sooner gives -ENODATA. */
int io_read_at(int fd, void *buffer, size_t length, uint64_t offset);

/* Writes all `length` bytes. */
int io_write_at(int fd, const void *data, size_t length, uint64_t offset);

/* Closes *fd unless it is negative, and sets it to -1. */
void io_close(int *fd);

#define auto_fd __attribute__((cleanup(io_close))) int

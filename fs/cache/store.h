/*
 * The bytes of one copy: a file in the cache folder, and a checksum for each block of it.
 *
 * A block's checksum is the sum of the hashes of its pages, and a page of zeros counts as 0. So
 * pieces may arrive in any order, holes are free, and a write corrects the sum from the pages that
 * it touches alone. Damage that a write covers up still shows, as a sum that no longer fits.
 *
 * Unless they say otherwise these do disk I/O, so call them without the tree's lock. Any thread
 * may. After an error the store is of no further use, but for store_rescan().
 */
#pragma once

#include "fs/cache/folder.h"

#define STORE_PAGE 4096
/* Checking one takes a fraction of a millisecond, and a terabyte of them fits 8 MiB of index. */
#define STORE_BLOCK (UINT64_C(1) << 20)

struct store;

/* An empty store, whose file is made when it is first written. No I/O. */
struct store *store_new(struct folder *folder, uint64_t id);

/* A store from an earlier mount, or NULL if `sums` do not fit `size`. No I/O. */
struct store *store_restore(struct folder *folder, uint64_t id, uint64_t size, const void *sums,
                            size_t sums_length);

/* Discards the file too, unless `keep`. No I/O. */
void store_free(struct store *store, bool keep);

uint64_t store_id(const struct store *store);

/* The checksums, for the index. Only while nobody writes. No I/O. */
GBytes *store_sums(const struct store *store);

/* Gives back the descriptor. Only while nobody reads or writes. No I/O. */
void store_rest(struct store *store);

/* Writes where nothing was written before, from the start of a page. */
int store_fill(struct store *store, uint64_t offset, const void *data, size_t length);

int store_write(struct store *store, uint64_t offset, const void *data, size_t length);
int store_truncate(struct store *store, uint64_t size);

/* Cuts off what was added to the file after its checksums were taken. */
int store_trim(struct store *store);

/* Takes the file as it is now, cut to at most `*size`, and gives its size. Reads all of it. */
int store_rescan(struct store *store, uint64_t *size);

/*
 * A descriptor from which this range can be read, until store_rest(). A block from an earlier mount
 * is checked the first time: -EBADMSG says that the file is damaged.
 */
int store_locate(struct store *store, uint64_t offset, size_t length);

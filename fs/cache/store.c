#include "fs/cache/store.h"

#include "base/io.h"
#include "base/lock.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

struct store {
    struct folder *folder;
    uint64_t id;
    pthread_mutex_t lock; /* guards what follows, and is held across I/O */
    int fd;
    bool exists;
    uint64_t size;
    uint64_t *sums;
    uint64_t old_blocks; /* how many are from an earlier mount */
    bool *checked;       /* for each of those, or NULL before the first check */
};

static const char zeros[STORE_PAGE];

static uint64_t blocks_in(uint64_t size)
{
    return (size + STORE_BLOCK - 1) / STORE_BLOCK;
}

static uint64_t hash_page(uint64_t offset, const char *data, size_t length)
{
    if (memcmp(data, zeros, length) == 0)
        return 0;
    if (length == STORE_PAGE)
        return XXH3_64bits_withSeed(data, STORE_PAGE, offset);
    char padded[STORE_PAGE] = {0};
    memcpy(padded, data, length);
    return XXH3_64bits_withSeed(padded, STORE_PAGE, offset);
}

/* Adds pages to their blocks' sums, or with a `sign` of -1 takes them out. */
static void count_pages(struct store *store, uint64_t offset, const char *data, size_t length,
                        int sign)
{
    for (size_t at = 0; at < length; at += STORE_PAGE) {
        uint64_t hash = hash_page(offset + at, data + at, MIN(length - at, STORE_PAGE));
        store->sums[(offset + at) / STORE_BLOCK] += sign < 0 ? -hash : hash;
    }
}

static void set_size(struct store *store, uint64_t size)
{
    uint64_t before = blocks_in(store->size);
    uint64_t after = blocks_in(size);
    if (after != before)
        store->sums = g_renew(uint64_t, store->sums, after + 1);
    if (after > before)
        memset(store->sums + before, 0, (after - before) * sizeof *store->sums);
    store->old_blocks = MIN(store->old_blocks, after);
    store->size = size;
}

static int open_file(struct store *store)
{
    if (store->fd >= 0)
        return 0;
    int fd = folder_open_copy(store->folder, store->id, !store->exists);
    if (fd < 0)
        return fd;
    store->fd = fd;
    store->exists = true;
    return 0;
}

static int prepare_to_write(struct store *store)
{
    int error = folder_sweep(store->folder);
    return error ? error : open_file(store);
}

struct store *store_new(struct folder *folder, uint64_t id)
{
    struct store *store = g_new0(struct store, 1);
    store->folder = folder;
    store->id = id;
    store->fd = -1;
    pthread_mutex_init(&store->lock, NULL);
    return store;
}

struct store *store_restore(struct folder *folder, uint64_t id, uint64_t size, const void *sums,
                            size_t sums_length)
{
    if (size > INT64_MAX || sums_length != blocks_in(size) * sizeof(uint64_t))
        return NULL;
    struct store *store = store_new(folder, id);
    store->exists = true;
    store->size = size;
    store->old_blocks = blocks_in(size);
    store->sums = g_memdup2(sums, sums_length);
    for (uint64_t i = 0; i < store->old_blocks; i++)
        store->sums[i] = GUINT64_FROM_LE(store->sums[i]);
    return store;
}

void store_free(struct store *store, bool keep)
{
    if (!store)
        return;
    io_close(&store->fd);
    if (store->exists && !keep)
        folder_discard(store->folder, store->id);
    pthread_mutex_destroy(&store->lock);
    g_free(store->checked);
    g_free(store->sums);
    g_free(store);
}

uint64_t store_id(const struct store *store)
{
    return store->id;
}

GBytes *store_sums(const struct store *store)
{
    uint64_t count = blocks_in(store->size);
    uint64_t *sums = g_new(uint64_t, count);
    for (uint64_t i = 0; i < count; i++)
        sums[i] = GUINT64_TO_LE(store->sums[i]);
    return g_bytes_new_take(sums, count * sizeof *sums);
}

void store_rest(struct store *store)
{
    io_close(&store->fd);
}

int store_fill(struct store *store, uint64_t offset, const void *data, size_t length)
{
    WITH_LOCK(&store->lock);
    int error = prepare_to_write(store);
    if (!error)
        error = io_write_at(store->fd, data, length, offset);
    if (error)
        return error;
    set_size(store, MAX(store->size, offset + length));
    count_pages(store, offset, data, length, +1);
    return 0;
}

int store_write(struct store *store, uint64_t offset, const void *data, size_t length)
{
    WITH_LOCK(&store->lock);
    uint64_t start = offset - offset % STORE_PAGE;
    size_t span = (offset + length - start + STORE_PAGE - 1) / STORE_PAGE * STORE_PAGE;
    size_t old = start < store->size ? MIN(span, store->size - start) : 0;
    bool fresh_pages = old == 0 && start == offset;
    g_autofree char *pages = fresh_pages ? NULL : g_malloc0(span);

    int error = prepare_to_write(store);
    if (!error)
        error = io_read_at(store->fd, pages, old, start);
    if (!error)
        error = io_write_at(store->fd, data, length, offset);
    if (error)
        return error;
    set_size(store, MAX(store->size, offset + length));
    if (fresh_pages) {
        count_pages(store, offset, data, length, +1);
        return 0;
    }
    count_pages(store, start, pages, old, -1);
    memcpy(pages + (offset - start), data, length);
    count_pages(store, start, pages, span, +1);
    return 0;
}

/* Takes what lies beyond `size` out of the sum of the block that is cut. */
static int uncount_tail(struct store *store, uint64_t size)
{
    uint64_t start = size - size % STORE_PAGE;
    size_t length = MIN(store->size, blocks_in(size) * STORE_BLOCK) - start;
    if (size % STORE_BLOCK == 0)
        return 0;
    g_autofree char *tail = g_malloc(length);
    int error = io_read_at(store->fd, tail, length, start);
    if (error)
        return error;
    count_pages(store, start, tail, length, -1);
    count_pages(store, start, tail, size - start, +1);
    return 0;
}

int store_truncate(struct store *store, uint64_t size)
{
    WITH_LOCK(&store->lock);
    if (size == store->size)
        return 0;
    int error = prepare_to_write(store);
    if (!error && size < store->size)
        error = uncount_tail(store, size);
    if (!error && ftruncate(store->fd, (off_t)size) != 0)
        error = -errno;
    if (!error)
        set_size(store, size);
    return error;
}

int store_trim(struct store *store)
{
    WITH_LOCK(&store->lock);
    struct stat info;
    int error = open_file(store);
    if (!error && (fstat(store->fd, &info) != 0 || ((uint64_t)info.st_size > store->size &&
                                                    ftruncate(store->fd, (off_t)store->size) != 0)))
        error = -errno;
    return error;
}

int store_rescan(struct store *store, uint64_t *size)
{
    WITH_LOCK(&store->lock);
    struct stat info;
    int error = open_file(store);
    if (error)
        return error;
    if (fstat(store->fd, &info) != 0 ||
        ((uint64_t)info.st_size > *size && ftruncate(store->fd, (off_t)*size) != 0))
        return -errno;
    set_size(store, 0);
    set_size(store, MIN(*size, (uint64_t)info.st_size));
    g_autofree char *data = g_malloc(MIN(STORE_BLOCK, store->size + 1));
    for (uint64_t start = 0; start < store->size && !error; start += STORE_BLOCK) {
        size_t length = MIN(STORE_BLOCK, store->size - start);
        error = io_read_at(store->fd, data, length, start);
        if (!error)
            count_pages(store, start, data, length, +1);
    }
    if (!error)
        *size = store->size;
    return error;
}

static int check_block(struct store *store, uint64_t block)
{
    if (!store->checked)
        store->checked = g_new0(bool, store->old_blocks);
    if (store->checked[block])
        return 0;
    uint64_t start = block * STORE_BLOCK;
    size_t length = MIN(STORE_BLOCK, store->size - start);
    g_autofree char *data = g_malloc(length);
    int error = io_read_at(store->fd, data, length, start);
    if (error)
        return error;
    uint64_t sum = 0;
    for (size_t at = 0; at < length; at += STORE_PAGE)
        sum += hash_page(start + at, data + at, MIN(length - at, STORE_PAGE));
    store->checked[block] = sum == store->sums[block];
    return store->checked[block] ? 0 : -EBADMSG;
}

int store_locate(struct store *store, uint64_t offset, size_t length)
{
    WITH_LOCK(&store->lock);
    int error = open_file(store);
    if (error)
        return error;
    /* The kernel would take a short read for the end of the file. */
    struct stat info;
    if (fstat(store->fd, &info) != 0)
        return -errno;
    if ((uint64_t)info.st_size != store->size)
        return -EBADMSG;
    uint64_t end = MIN(blocks_in(offset + length), store->old_blocks);
    for (uint64_t block = offset / STORE_BLOCK; block < end && !error; block++)
        error = check_block(store, block);
    return error ? error : store->fd;
}

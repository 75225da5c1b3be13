#include "base/io.h"
#include "base/workers.h"
#include "fs/cache/store.h"
#include "tests/unit/fs/scratch.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <string.h>

#define MIB (1 << 20)
#define MOST (3 * MIB)
#define ID 7

static struct folder *folder;

static void open_folder(void)
{
    scratch_make();
    ck_assert_int_eq(folder_open(scratch_folder, "remote", &folder, NULL), 0);
}

static void close_folder(void)
{
    folder_free(folder);
    scratch_remove();
}

static struct store *remount(struct store *store, uint64_t size)
{
    g_autoptr(GBytes) sums = store_sums(store);
    store_free(store, true);
    store = store_restore(folder, ID, size, g_bytes_get_data(sums, NULL), g_bytes_get_size(sums));
    ck_assert_ptr_nonnull(store);
    return store;
}

static struct store *filled_backwards(char *bytes)
{
    struct store *store = store_new(folder, ID);
    for (int at = MOST - MIB / 2; at >= 0; at -= MIB / 2) {
        memset(bytes + at, 1 + at / MIB, MIB / 2);
        ck_assert_int_eq(store_fill(store, at, bytes + at, MIB / 2), 0);
    }
    return store;
}

static void flip_byte(uint64_t offset)
{
    auto_fd fd = folder_open_copy(folder, ID, false);
    ck_assert_int_eq(io_write_at(fd, "\xff", 1, offset), 0);
}

START_TEST(checksums_follow_writes_and_truncations)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    g_autofree char *bytes = g_malloc(MOST);
    g_autofree char *read = g_malloc(MOST);
    struct store *store = filled_backwards(bytes);
    uint64_t size = MOST;
    for (int i = 0; i < 150; i++) {
        uint64_t offset = g_rand_int_range(random, 1, MOST - 20000);
        offset -= offset > STORE_PAGE && g_rand_boolean(random) ? offset % STORE_PAGE : 0;
        size_t length = i % 4 ? g_rand_int_range(random, 1, 20000) : 0;
        if (offset > size)
            memset(bytes + size, 0, offset - size);
        memset(bytes + offset, i % 7, length);
        ck_assert_int_eq(length ? store_write(store, offset, bytes + offset, length)
                                : store_truncate(store, offset),
                         0);
        size = length ? MAX(size, offset + length) : offset;
        if (i % 10 != 9)
            continue;
        store = remount(store, size);
        int fd = store_locate(store, 0, size);
        ck_assert_int_ge(fd, 0);
        ck_assert_int_eq(io_read_at(fd, read, size, 0), 0);
        ck_assert(memcmp(read, bytes, size) == 0);
    }
    store_free(store, false);
}
END_TEST

START_TEST(only_the_block_that_is_read_is_checked)
{
    g_autofree char *bytes = g_malloc(MOST);
    struct store *store = remount(filled_backwards(bytes), MOST);
    flip_byte(2 * MIB + 5);
    ck_assert_int_ge(store_locate(store, 0, 4096), 0);
    ck_assert_int_eq(store_locate(store, MOST - 1, 1), -EBADMSG);
    store_free(store, false);
}
END_TEST

START_TEST(a_write_beside_damage_does_not_bless_it)
{
    g_autofree char *bytes = g_malloc(MOST);
    struct store *store = remount(filled_backwards(bytes), MOST);
    flip_byte(100);
    ck_assert_int_eq(store_write(store, 200, "new", 3), 0);
    store = remount(store, MOST);
    ck_assert_int_eq(store_locate(store, 0, 1), -EBADMSG);
    store_free(store, false);
}
END_TEST

START_TEST(a_discarded_file_is_gone_before_the_next_is_written)
{
    struct store *victim = store_new(folder, ID);
    ck_assert_int_eq(store_write(victim, 0, "old", 3), 0);
    store_free(victim, false);
    struct store *newcomer = store_new(folder, ID + 1);
    ck_assert_int_eq(store_write(newcomer, 0, "new", 3), 0);
    ck_assert_int_eq(folder_open_copy(folder, ID, false), -ENOENT);
    store_free(newcomer, false);
}
END_TEST

static unsigned count_descriptors(void)
{
    g_autoptr(GDir) listing = g_dir_open("/proc/self/fd", 0, NULL);
    unsigned count = 0;
    while (g_dir_read_name(listing))
        count++;
    return count;
}

static void *write_and_sync(void *store)
{
    uint64_t id = store_id(store);
    bool failed = false;
    for (int i = 0; i < 30 && !failed; i++)
        failed = store_write(store, 0, "data", 4) != 0 || folder_sync_copies(folder, &id, 1) != 0;
    return failed ? NULL : store;
}

/* A descriptor that stays open keeps its copy on the disk, outside the budget. */
START_TEST(syncs_at_the_same_time_leave_nothing_open)
{
    unsigned before = count_descriptors();
    pthread_t threads[4];
    for (size_t i = 0; i < G_N_ELEMENTS(threads); i++)
        threads[i] = thread_start("sync", write_and_sync, store_new(folder, ID + i));
    for (size_t i = 0; i < G_N_ELEMENTS(threads); i++) {
        void *store;
        pthread_join(threads[i], &store);
        ck_assert_ptr_nonnull(store);
        store_free(store, false);
    }
    ck_assert_uint_eq(count_descriptors(), before);
}
END_TEST

Suite *unit_suite(void)
{
    Suite *suite = suite_create("store");
    TCase *all = tcase_create("all");
    tcase_add_checked_fixture(all, open_folder, close_folder);
    tcase_add_test(all, checksums_follow_writes_and_truncations);
    tcase_add_test(all, only_the_block_that_is_read_is_checked);
    tcase_add_test(all, a_write_beside_damage_does_not_bless_it);
    tcase_add_test(all, a_discarded_file_is_gone_before_the_next_is_written);
    tcase_add_test(all, syncs_at_the_same_time_leave_nothing_open);
    suite_add_tcase(suite, all);
    return suite;
}

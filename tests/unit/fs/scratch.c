#include "tests/unit/fs/scratch.h"

#include <check.h>
#include <ftw.h>
#include <glib.h>
#include <stdio.h>

char *scratch_folder;

void scratch_make(void)
{
    scratch_folder = g_dir_make_tmp("landlordfs-unit-XXXXXX", NULL);
    ck_assert_ptr_nonnull(scratch_folder);
}

static int remove_one(const char *path, const struct stat *info, int kind, struct FTW *place)
{
    (void)info;
    (void)kind;
    (void)place;
    return remove(path);
}

void scratch_remove(void)
{
    ck_assert_int_eq(nftw(scratch_folder, remove_one, 8, FTW_DEPTH | FTW_PHYS), 0);
    g_free(g_steal_pointer(&scratch_folder));
}

#include "fs/cache/database.h"
#include "fs/cache/journal.h"
#include "tests/unit/fs/scratch.h"
#include "tests/unit/unit.h"

static GBytes *encode_named(const char *name)
{
    struct record *record = record_new(0);
    record_add_name(record->names, RECORD_TOP, name);
    edits_add(&record->edits, 10, 20);
    GBytes *bytes = record_encode(record);
    record_free(record);
    return bytes;
}

static void put(struct journal *journal, uint64_t number, const char *name)
{
    journal_append(journal, &(struct journal_row){number, name ? encode_named(name) : NULL}, 1);
    ck_assert_int_eq(journal_commit(journal), 0);
}

static void run_on_file(const char *sql)
{
    g_autofree char *path = g_build_filename(scratch_folder, JOURNAL_NAME, NULL);
    sqlite3 *db = NULL;
    ck_assert_int_eq(database_open(path, &db), 0);
    ck_assert_int_eq(database_run(db, sql), 0);
    sqlite3_close(db);
}

/* Opens the journal, and checks the names of the records 2, 3 and 4, with "-" for none. */
static struct journal *open_expecting(const char *names, bool damage)
{
    struct journal *journal = journal_new(scratch_folder);
    bool damaged;
    g_autoptr(GHashTable) records = journal_read(journal, &damaged);
    g_autoptr(GString) found = g_string_new(NULL);
    for (uint64_t number = 2; number <= 4; number++) {
        const struct record *record = g_hash_table_lookup(records, &number);
        g_string_append(found,
                        record ? g_array_index(record->names, struct record_name, 0).name : "-");
        ck_assert(!record || edits_bytes(&record->edits, 100) == 10);
    }
    ck_assert_str_eq(found->str, names);
    ck_assert(damaged == damage);
    return journal;
}

static void write_secured_and_later(void)
{
    struct journal *journal = open_expecting("---", false);
    put(journal, 2, "x");
    put(journal, 2, "a");
    put(journal, 3, "b");
    uint64_t synced_up_to = journal_end(journal);
    put(journal, 2, "A");
    ck_assert_int_eq(journal_secure(journal, synced_up_to), 0);
    put(journal, 3, NULL);
    put(journal, 4, "C");
    journal_free(journal);
}

START_TEST(after_a_kill_all_that_was_committed_counts)
{
    write_secured_and_later();
    journal_free(open_expecting("A-C", false));
}
END_TEST

START_TEST(after_a_reboot_only_what_was_secured_counts_and_the_rest_never_returns)
{
    write_secured_and_later();
    run_on_file("UPDATE mark SET boot = 'an earlier one'");
    struct journal *journal = open_expecting("ab-", false);
    put(journal, 2, "d");
    journal_free(journal);
    journal_free(open_expecting("db-", false));
}
END_TEST

START_TEST(a_damaged_row_is_reported_and_the_others_are_read)
{
    write_secured_and_later();
    run_on_file("UPDATE log SET record = zeroblob(length(record)) WHERE number = 4");
    journal_free(open_expecting("A--", true));
}
END_TEST

START_TEST(a_record_cannot_name_a_path)
{
    const char *names[] = {"..", ".", "a/b", ""};
    g_autoptr(GBytes) bytes = encode_named(names[_i]);
    ck_assert_ptr_null(record_decode(2, g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes)));
}
END_TEST

Suite *unit_suite(void)
{
    Suite *suite = suite_create("journal");
    TCase *all = tcase_create("all");
    tcase_add_checked_fixture(all, scratch_make, scratch_remove);
    tcase_add_test(all, after_a_kill_all_that_was_committed_counts);
    tcase_add_test(all, after_a_reboot_only_what_was_secured_counts_and_the_rest_never_returns);
    tcase_add_test(all, a_damaged_row_is_reported_and_the_others_are_read);
    tcase_add_loop_test(all, a_record_cannot_name_a_path, 0, 4);
    suite_add_tcase(suite, all);
    return suite;
}

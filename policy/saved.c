/*
 * A policy's saved form is a run of little-endian 64-bit words:
 *
 *     struct head, the kind's state, for each file a struct record and its notes, a checksum
 *
 * Remembered files come first, oldest first. The head gives the sizes of the kind's parts, so that
 * the residents can be read even from a kind that this release does not know.
 */
#include "policy/kind.h"

#include <errno.h>
#include <math.h>
#include <string.h>
#include <xxhash.h>

#define WORD sizeof(uint64_t)
#define FORMAT 1

struct head {
    uint64_t format;
    uint64_t name_hash;
    uint64_t clock;
    uint64_t state_size;
    uint64_t notes_size;
    uint64_t file_count;
};

struct record {
    uint64_t key;
    uint64_t size;
    double cost;
    uint64_t used;
    struct rank rank;
    uint64_t resident;
};

struct restoration {
    struct head head;
    const uint8_t *state;
    const uint8_t *records;
    bool (*is_resident)(void *context, uint64_t key);
    void *context;
};

/* Converts either way between the host's byte order and the saved one. */
static void copy_words(void *to, const void *from, size_t size)
{
    for (size_t at = 0; at < size; at += WORD) {
        uint64_t word;
        memcpy(&word, (const uint8_t *)from + at, WORD);
        word = GUINT64_TO_LE(word);
        memcpy((uint8_t *)to + at, &word, WORD);
    }
}

static uint64_t name_hash(const struct policy *policy)
{
    char name[POLICY_NAME_SIZE];
    policy_name(&policy->choice, name);
    return XXH3_64bits(name, strlen(name));
}

static uint8_t *put(uint8_t *at, const void *words, size_t size)
{
    copy_words(at, words, size);
    return at + size;
}

static uint8_t *put_file(uint8_t *at, const struct ranked_file *file, size_t notes_size)
{
    struct record record = {
        .key = file->key,
        .size = file->size,
        .cost = file->cost,
        .used = file->used,
        .rank = file->rank,
        .resident = file->standing != STANDING_REMEMBERED,
    };
    return put(put(at, &record, sizeof(record)), file->notes, notes_size);
}

GBytes *policy_save(const struct policy *policy)
{
    struct head head = {
        .format = FORMAT,
        .name_hash = name_hash(policy),
        .clock = policy->clock,
        .state_size = policy->kind->state_size,
        .notes_size = policy->notes_size,
        .file_count = policy->files.count,
    };
    size_t size = sizeof(head) + head.state_size +
                  head.file_count * (sizeof(struct record) + head.notes_size) + WORD;
    uint8_t *data = g_malloc(size);
    uint8_t *at = put(put(data, &head, sizeof(head)), policy->state, head.state_size);

    const struct ranked_file *file;
    TAILQ_FOREACH(file, &policy->history, link)
        at = put_file(at, file, head.notes_size);
    g_autoptr(GPtrArray) residents = policy_residents(policy);
    for (guint i = 0; i < residents->len; i++)
        at = put_file(at, residents->pdata[i], head.notes_size);

    uint64_t checksum = XXH3_64bits(data, size - WORD);
    put(at, &checksum, WORD);
    return g_bytes_new_take(data, size);
}

static bool open_saved(GBytes *saved, struct restoration *from)
{
    size_t size = 0;
    const uint8_t *data = g_bytes_get_data(saved, &size);
    struct head *head = &from->head;
    if (size < sizeof(*head) + WORD)
        return false;

    uint64_t checksum = 0;
    copy_words(&checksum, data + size - WORD, WORD);
    copy_words(head, data, sizeof(*head));
    size_t body = size - sizeof(*head) - WORD;
    if (checksum != XXH3_64bits(data, size - WORD) || head->format != FORMAT ||
        head->state_size > body || head->notes_size > UINT32_MAX)
        return false;

    from->state = data + sizeof(*head);
    from->records = from->state + head->state_size;
    uint64_t expected = 0;
    return g_uint64_checked_mul(&expected, head->file_count,
                                sizeof(struct record) + head->notes_size) &&
           expected == body - head->state_size;
}

/* Returns the record's notes, or NULL if the record is unsound. */
static const uint8_t *read_record(const struct restoration *from, size_t index,
                                  struct record *record)
{
    const uint8_t *at = from->records + index * (sizeof(*record) + from->head.notes_size);
    copy_words(record, at, sizeof(*record));
    if (record->size == 0 || !(record->cost >= 0 && record->cost <= POLICY_MAX_COST) ||
        isnan(record->rank.value))
        return NULL;
    record->resident = record->resident && from->is_resident(from->context, record->key);
    return at + sizeof(*record);
}

static bool restore_all(struct policy *policy, const struct restoration *from)
{
    policy->clock = from->head.clock;
    copy_words(policy->state, from->state, from->head.state_size);
    for (size_t i = 0; i < from->head.file_count; i++) {
        struct record record = {0};
        const uint8_t *notes = read_record(from, i, &record);
        if (!notes || keymap_find(&policy->files, record.key))
            return false;
        struct ranked_file *file = policy_add_file(policy, record.key);
        file->size = record.size;
        file->cost = record.cost;
        file->used = record.used;
        file->rank = record.rank;
        copy_words(file->notes, notes, policy->notes_size);
        if (record.resident)
            policy_make_resident(policy, file);
        else
            policy_remember(policy, file);
    }
    return true;
}

static int compare_use(const void *a, const void *b)
{
    const struct record *first = a;
    const struct record *second = b;
    return (first->used > second->used) - (first->used < second->used);
}

static bool restore_residents(struct policy *policy, const struct restoration *from)
{
    g_autoptr(GArray) residents = g_array_new(FALSE, FALSE, sizeof(struct record));
    for (size_t i = 0; i < from->head.file_count; i++) {
        struct record record = {0};
        if (!read_record(from, i, &record))
            return false;
        if (record.resident)
            g_array_append_val(residents, record);
    }
    g_array_sort(residents, compare_use);
    for (guint i = 0; i < residents->len; i++) {
        const struct record *record = &g_array_index(residents, struct record, i);
        if (policy_request(policy, record->key, record->size, record->cost))
            return false;
        policy_admit(policy, record->key, record->size, record->cost);
    }
    return true;
}

int policy_restore(struct policy *policy, GBytes *saved,
                   bool (*is_resident)(void *context, uint64_t key), void *context)
{
    struct restoration from = {.is_resident = is_resident, .context = context};
    if (!open_saved(saved, &from))
        return -EBADMSG;

    bool same_kind = from.head.name_hash == name_hash(policy) &&
                     from.head.state_size == policy->kind->state_size &&
                     from.head.notes_size == policy->notes_size;
    if (same_kind ? restore_all(policy, &from) : restore_residents(policy, &from))
        return 0;
    policy_reset(policy);
    return -EBADMSG;
}

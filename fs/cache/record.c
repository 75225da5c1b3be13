#include "fs/cache/record.h"

#include <limits.h>
#include <string.h>

/*
 * A little-endian GVariant: the numbers in the order of pack(), the names, the places, the step's
 * two names and its temporary one, the link's target, the checksums, and the ranges.
 */
#define LAYOUT "(ata(tay)a(tay)(tay)(tay)ayayayat)"
#define NUMBERS 25

enum {
    PART_NUMBERS,
    PART_NAMES,
    PART_PLACES,
    PART_FROM,
    PART_TO,
    PART_TEMPORARY,
    PART_TARGET,
    PART_SUMS,
    PART_RANGES,
    PARTS,
};

static void clear_name(void *name)
{
    g_free(((struct record_name *)name)->name);
}

struct record *record_new(uint64_t number)
{
    struct record *record = g_new0(struct record, 1);
    record->number = number;
    record->names = g_array_new(FALSE, FALSE, sizeof(struct record_name));
    record->places = g_array_new(FALSE, FALSE, sizeof(struct record_name));
    g_array_set_clear_func(record->names, clear_name);
    g_array_set_clear_func(record->places, clear_name);
    return record;
}

void record_free(struct record *record)
{
    if (!record)
        return;
    g_array_unref(record->names);
    g_array_unref(record->places);
    g_bytes_unref(record->sums);
    edits_clear(&record->edits);
    g_free(record->target);
    g_free(record->from.name);
    g_free(record->to.name);
    g_free(record->temporary);
    g_free(record);
}

void record_add_name(GArray *names, uint64_t folder, const char *name)
{
    struct record_name added = {folder, g_strdup(name)};
    g_array_append_val(names, added);
}

static GVariant *pack(const struct record *r)
{
    uint64_t at[NUMBERS] = {r->flags,
                            r->mode,
                            r->uid,
                            r->gid,
                            r->links,
                            r->attrs,
                            r->mtime.tv_sec,
                            r->mtime.tv_nsec,
                            r->atime.tv_sec,
                            r->atime.tv_nsec,
                            r->base_size,
                            r->base_mtime.tv_sec,
                            r->base_mtime.tv_nsec,
                            r->since,
                            r->copy_id,
                            r->size,
                            r->key,
                            r->edits.whole,
                            r->edits.cut,
                            r->edits.floor,
                            r->step,
                            r->step_size,
                            r->step_mtime,
                            r->step_began,
                            r->step_alive};
    return g_variant_new_fixed_array(G_VARIANT_TYPE_UINT64, at, NUMBERS, sizeof *at);
}

static void unpack(struct record *r, const uint64_t *at)
{
    r->flags = (uint32_t)at[0];
    r->mode = (uint32_t)at[1];
    r->uid = (uint32_t)at[2];
    r->gid = (uint32_t)at[3];
    r->links = (uint32_t)at[4];
    r->attrs = (uint32_t)at[5];
    r->mtime = (struct timespec){(time_t)at[6], (long)at[7]};
    r->atime = (struct timespec){(time_t)at[8], (long)at[9]};
    r->base_size = at[10];
    r->base_mtime = (struct timespec){(time_t)at[11], (long)at[12]};
    r->since = (int64_t)at[13];
    r->copy_id = at[14];
    r->size = at[15];
    r->key = at[16];
    r->edits = (struct edits){.whole = at[17] != 0, .cut = at[18] != 0, .floor = at[19]};
    r->step = (enum step_kind)MIN(at[20], STEP_KINDS);
    r->step_size = at[21];
    r->step_mtime = (int64_t)at[22];
    r->step_began = (int64_t)at[23];
    r->step_alive = (int64_t)at[24];
}

static GVariant *encode_text(const char *text)
{
    return g_variant_new_bytestring(text ? text : "");
}

static GVariant *encode_name(const struct record_name *name)
{
    GVariant *parts[] = {g_variant_new_uint64(name->folder), encode_text(name->name)};
    return g_variant_new_tuple(parts, G_N_ELEMENTS(parts));
}

static GVariant *encode_names(const GArray *names)
{
    g_autofree GVariant **items = g_new(GVariant *, names->len + 1);
    for (unsigned i = 0; i < names->len; i++)
        items[i] = encode_name(&g_array_index(names, struct record_name, i));
    return g_variant_new_array(G_VARIANT_TYPE("(tay)"), items, names->len);
}

static GVariant *in_stored_order(GVariant *value)
{
    return G_BYTE_ORDER == G_LITTLE_ENDIAN ? g_variant_ref(value) : g_variant_byteswap(value);
}

GBytes *record_encode(const struct record *record)
{
    const GArray *ranges = record->edits.ranges;
    size_t sums_length = 0;
    const void *sums = record->sums ? g_bytes_get_data(record->sums, &sums_length) : NULL;
    GVariant *parts[PARTS] = {
        [PART_NUMBERS] = pack(record),
        [PART_NAMES] = encode_names(record->names),
        [PART_PLACES] = encode_names(record->places),
        [PART_FROM] = encode_name(&record->from),
        [PART_TO] = encode_name(&record->to),
        [PART_TEMPORARY] = encode_text(record->temporary),
        [PART_TARGET] = encode_text(record->target),
        [PART_SUMS] = g_variant_new_fixed_array(G_VARIANT_TYPE_BYTE, sums, sums_length, 1),
        [PART_RANGES] =
            g_variant_new_fixed_array(G_VARIANT_TYPE_UINT64, ranges ? ranges->data : NULL,
                                      ranges ? 2 * (size_t)ranges->len : 0, sizeof(uint64_t)),
    };
    g_autoptr(GVariant) value = g_variant_ref_sink(g_variant_new_tuple(parts, PARTS));
    g_autoptr(GVariant) stored = in_stored_order(value);
    return g_variant_get_data_as_bytes(stored);
}

static char *decode_text(GVariant *tuple, size_t position)
{
    g_autoptr(GVariant) text = g_variant_get_child_value(tuple, position);
    return *g_variant_get_bytestring(text) ? g_variant_dup_bytestring(text, NULL) : NULL;
}

static bool is_name(const char *name)
{
    return name && strlen(name) <= NAME_MAX && !strchr(name, '/') && strcmp(name, ".") != 0 &&
           strcmp(name, "..") != 0;
}

static bool decode_name(GVariant *above, size_t position, struct record_name *name)
{
    g_autoptr(GVariant) pair = g_variant_get_child_value(above, position);
    g_variant_get_child(pair, 0, "t", &name->folder);
    name->name = decode_text(pair, 1);
    return name->folder == 0 || is_name(name->name);
}

static bool decode_names(GVariant *value, size_t part, GArray *names)
{
    g_autoptr(GVariant) list = g_variant_get_child_value(value, part);
    for (size_t i = 0; i < g_variant_n_children(list); i++) {
        struct record_name name;
        bool sound = decode_name(list, i, &name) && name.folder != 0;
        g_array_append_val(names, name);
        if (!sound)
            return false;
    }
    return true;
}

static bool decode(struct record *record, GVariant *value)
{
    size_t count;
    g_autoptr(GVariant) numbers = g_variant_get_child_value(value, PART_NUMBERS);
    const uint64_t *at = g_variant_get_fixed_array(numbers, &count, sizeof *at);
    if (count != NUMBERS)
        return false;
    unpack(record, at);

    g_autoptr(GVariant) ranges = g_variant_get_child_value(value, PART_RANGES);
    at = g_variant_get_fixed_array(ranges, &count, sizeof *at);
    for (size_t i = 0; i + 1 < count; i += 2)
        edits_add(&record->edits, at[i], at[i + 1]);
    g_autoptr(GVariant) sums = g_variant_get_child_value(value, PART_SUMS);
    record->sums = g_bytes_new(g_variant_get_data(sums), g_variant_get_size(sums));
    record->target = decode_text(value, PART_TARGET);
    record->temporary = decode_text(value, PART_TEMPORARY);
    return decode_names(value, PART_NAMES, record->names) &&
           decode_names(value, PART_PLACES, record->places) &&
           decode_name(value, PART_FROM, &record->from) &&
           decode_name(value, PART_TO, &record->to) &&
           (!record->temporary || is_name(record->temporary)) && record->step < STEP_KINDS &&
           record->size <= INT64_MAX;
}

struct record *record_decode(uint64_t number, const void *data, size_t length)
{
    g_autoptr(GBytes) bytes = g_bytes_new(data, length);
    g_autoptr(GVariant) stored =
        g_variant_ref_sink(g_variant_new_from_bytes(G_VARIANT_TYPE(LAYOUT), bytes, FALSE));
    g_autoptr(GVariant) value = in_stored_order(stored);
    struct record *record = record_new(number);
    if (!decode(record, value))
        record_free(g_steal_pointer(&record));
    return record;
}

#include "backends/sftp/answer.h"

#include "backends/sftp/errors.h"

#include <limits.h>
#include <string.h>
#include <sys/stat.h>

/* "-rw-r--r--", at the start of a long name. */
#define MODE_COLUMNS 10
/* No file system counts links in more digits. */
#define MAX_LINK_DIGITS 9

static bool equals(struct wire string, const char *text)
{
    return string.left == strlen(text) && memcmp(string.at, text, string.left) == 0;
}

static bool contains(struct wire string, char byte)
{
    return memchr(string.at, byte, string.left) != NULL;
}

static bool has_type(uint32_t mode)
{
    return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISFIFO(mode) || S_ISSOCK(mode) ||
           S_ISCHR(mode) || S_ISBLK(mode);
}

static uint32_t type_of_letter(uint8_t letter)
{
    switch (letter) {
    case 'd':
        return S_IFDIR;
    case 'l':
        return S_IFLNK;
    case 'p':
        return S_IFIFO;
    case 's':
        return S_IFSOCK;
    case 'c':
        return S_IFCHR;
    case 'b':
        return S_IFBLK;
    default:
        return S_IFREG;
    }
}

/* Gives `attr` a type, and permissions to go with it, where the server left them out. */
static void complete_mode(struct backend_attr *attr, uint32_t guessed_type)
{
    uint32_t type = has_type(attr->mode) ? attr->mode & S_IFMT : guessed_type;
    uint32_t usual = S_ISDIR(type) ? 0755 : 0644;
    attr->mode = type | (attr->known & BACKEND_MODE ? attr->mode & 07777 : usual);
    attr->known |= BACKEND_MODE;
}

/* A long name is meant for people, but is nearly always a line of `ls -l`. */
static void use_long_name(struct backend_attr *attr, struct wire line)
{
    size_t column = 0;
    uint8_t first = sftp_get_u8(&line);
    uint8_t byte = first;
    for (; byte && byte != ' '; byte = sftp_get_u8(&line))
        column++;
    bool is_ls = column == MODE_COLUMNS || column == MODE_COLUMNS + 1;
    complete_mode(attr, is_ls ? type_of_letter(first) : S_IFREG);

    while (byte == ' ')
        byte = sftp_get_u8(&line);
    uint32_t links = 0;
    for (int digits = 0; g_ascii_isdigit(byte) && digits < MAX_LINK_DIGITS; digits++) {
        links = links * 10 + (byte - '0');
        byte = sftp_get_u8(&line);
    }
    if (is_ls && links > 0 && byte == ' ') {
        attr->known |= BACKEND_LINKS;
        attr->links = links;
    }
}

static void add_entry(struct entries *entries, struct wire name, const struct backend_attr *attr)
{
    size_t charge = sizeof(struct backend_entry) + name.left + 1;
    if (entries->overflowed || charge > *entries->budget) {
        entries->overflowed = true;
        return;
    }
    *entries->budget -= charge;
    entries->charge += charge;

    if (equals(name, ".") || equals(name, ".."))
        return;
    if (name.left == 0 || name.left > NAME_MAX || contains(name, '/') || contains(name, '\0')) {
        entries->refused++;
        return;
    }
    struct backend_entry entry = {
        .name = g_string_chunk_insert_len(entries->names, (const char *)name.at, (gssize)name.left),
        .attr = *attr,
    };
    g_array_append_val(entries->list, entry);
}

static void decode_entries(struct answer *answer, struct wire *body)
{
    answer->length = sftp_get_u32(body);
    for (size_t i = 0; i < answer->length && !body->bad; i++) {
        struct wire name = sftp_get_string(body);
        struct wire long_name = sftp_get_string(body);
        struct backend_attr attr = sftp_get_attr(body);
        use_long_name(&attr, long_name);
        if (!body->bad)
            add_entry(answer->entries, name, &attr);
    }
    if (answer->length == 0)
        answer->status = SFTP_EOF;
}

static void decode_name(struct answer *answer, struct wire *body)
{
    uint32_t count = sftp_get_u32(body);
    struct wire name = sftp_get_string(body);
    if (count == 0 || name.left == 0 || contains(name, '\0')) {
        answer->status = SFTP_FAILURE;
    } else if (name.left >= PATH_MAX) {
        answer->status = SFTP_FAILURE;
        answer->named_error = -ENAMETOOLONG;
    } else {
        answer->name = g_strndup((const char *)name.at, name.left);
    }
}

static void decode_handle(struct answer *answer, struct wire *body)
{
    struct wire handle = sftp_get_string(body);
    body->bad |= handle.left > SFTP_MAX_HANDLE;
    if (!body->bad)
        answer->handle = g_bytes_new(handle.at, handle.left);
}

static void decode_data(struct answer *answer, struct wire *body)
{
    struct wire data = sftp_get_string(body);
    body->bad |= data.left > answer->capacity;
    if (body->bad)
        return;
    memcpy(answer->buffer, data.at, data.left);
    answer->length = data.left;
    if (data.left == 0)
        answer->status = SFTP_EOF;
}

static void decode_attr(struct answer *answer, struct wire *body)
{
    answer->attr = sftp_get_attr(body);
    answer->type_is_guessed = !has_type(answer->attr.mode);
    complete_mode(&answer->attr, S_IFREG);
}

static void decode_space(struct answer *answer, struct wire *body)
{
    uint64_t block_size = sftp_get_u64(body);
    uint64_t fragment_size = sftp_get_u64(body);
    answer->space.block_size = fragment_size ? fragment_size : block_size;
    answer->space.blocks = sftp_get_u64(body);
    answer->space.blocks_free = sftp_get_u64(body);
    answer->space.blocks_available = sftp_get_u64(body);
    answer->space.files = sftp_get_u64(body);
    answer->space.files_free = sftp_get_u64(body);
    sftp_get_u64(body); /* files that the account may still make */
    answer->space_id = sftp_get_u64(body);
    answer->space_is_read_only = sftp_get_u64(body) & SFTP_SPACE_READ_ONLY;
    if (answer->space.block_size == 0 || answer->space.block_size > UINT32_MAX)
        answer->status = SFTP_OP_UNSUPPORTED;
}

static void decode_limits(struct answer *answer, struct wire *body)
{
    answer->limits.packet = sftp_get_u64(body);
    answer->limits.read = sftp_get_u64(body);
    answer->limits.write = sftp_get_u64(body);
    answer->limits.handles = sftp_get_u64(body);
}

static void decode_status(struct answer *answer, struct wire *body)
{
    answer->status = sftp_get_u32(body);
    /* Old servers send no message. */
    if (body->left > 0 && answer->status == SFTP_FAILURE) {
        struct wire message = sftp_get_string(body);
        answer->named_error = sftp_error_named((const char *)message.at, message.left);
    }
}

int sftp_answer_decode(struct answer *answer, enum expect expect, uint8_t type, struct wire *body)
{
    static const struct {
        uint8_t type;
        void (*decode)(struct answer *answer, struct wire *body);
    } forms[] = {
        [EXPECT_STATUS] = {SFTP_STATUS, decode_status},
        [EXPECT_HANDLE] = {SFTP_HANDLE, decode_handle},
        [EXPECT_DATA] = {SFTP_DATA, decode_data},
        [EXPECT_ATTR] = {SFTP_ATTRS, decode_attr},
        [EXPECT_NAME] = {SFTP_NAME, decode_name},
        [EXPECT_ENTRIES] = {SFTP_NAME, decode_entries},
        [EXPECT_SPACE] = {SFTP_EXTENDED_REPLY, decode_space},
        [EXPECT_LIMITS] = {SFTP_EXTENDED_REPLY, decode_limits},
    };
    if (type == forms[expect].type) {
        forms[expect].decode(answer, body);
    } else if (type == SFTP_STATUS) {
        decode_status(answer, body);
        if (answer->status == SFTP_OK)
            answer->status = SFTP_FAILURE;
    } else {
        return -EPROTO;
    }
    if (body->bad)
        return -EPROTO;
    answer->state = ANSWER_IN;
    return 0;
}

void sftp_answer_make_link(struct answer *look, const char *target)
{
    if (!sftp_answer_ok(look) || S_ISLNK(look->attr.mode))
        return;
    look->attr.mode = S_IFLNK | ACCESSPERMS;
    look->attr.size = strlen(target);
}

void sftp_answer_reset(struct answer *answer)
{
    g_bytes_unref(answer->handle);
    g_free(answer->name);
    *answer = (struct answer){
        .buffer = answer->buffer,
        .capacity = answer->capacity,
        .entries = answer->entries,
    };
}

int sftp_version_decode(struct wire *body, uint32_t *version, unsigned *extensions)
{
    uint32_t number = sftp_get_u32(body);
    unsigned offered = 0;
    while (body->left > 0 && !body->bad) {
        struct wire name = sftp_get_string(body);
        struct wire revision = sftp_get_string(body);
        for (enum sftp_extension known = 0; known < SFTP_EXTENSION_COUNT; known++) {
            bool is_space = known == SFTP_STATVFS || known == SFTP_FSTATVFS;
            if (equals(name, sftp_extension_name(known)) && equals(revision, is_space ? "2" : "1"))
                offered |= 1U << known;
        }
    }
    if (body->bad)
        return -EPROTO;
    *version = number;
    *extensions = offered;
    return 0;
}

void sftp_entries_init(struct entries *entries, size_t *budget)
{
    *entries = (struct entries){
        .list = g_array_new(FALSE, FALSE, sizeof(struct backend_entry)),
        .names = g_string_chunk_new(4096),
    };
    entries->budget = budget;
}

void sftp_entries_refund(struct entries *entries)
{
    if (entries->budget)
        *entries->budget += entries->charge;
    entries->charge = 0;
}

void sftp_entries_clear(struct entries *entries)
{
    g_clear_pointer(&entries->list, g_array_unref);
    g_clear_pointer(&entries->names, g_string_chunk_free);
}

#include "backends/sftp/wire.h"

#include "backends/sftp/protocol.h"

#include <string.h>

static struct wire take(struct wire *wire, size_t length)
{
    if (wire->bad || length > wire->left) {
        wire->bad = true;
        return (struct wire){.at = (const uint8_t *)"", .bad = true};
    }
    struct wire part = {.at = wire->at, .left = length};
    wire->at += length;
    wire->left -= length;
    return part;
}

static uint64_t get_number(struct wire *wire, size_t length)
{
    struct wire part = take(wire, length);
    uint64_t value = 0;
    for (size_t i = 0; i < part.left; i++)
        value = value << 8 | part.at[i];
    return value;
}

uint8_t sftp_get_u8(struct wire *wire)
{
    return (uint8_t)get_number(wire, sizeof(uint8_t));
}

uint32_t sftp_get_u32(struct wire *wire)
{
    return (uint32_t)get_number(wire, sizeof(uint32_t));
}

uint64_t sftp_get_u64(struct wire *wire)
{
    return get_number(wire, sizeof(uint64_t));
}

struct wire sftp_get_string(struct wire *wire)
{
    return take(wire, sftp_get_u32(wire));
}

struct backend_attr sftp_get_attr(struct wire *wire)
{
    struct backend_attr attr = {0};
    uint32_t flags = sftp_get_u32(wire);
    if (flags & SFTP_ATTR_SIZE) {
        uint64_t size = sftp_get_u64(wire);
        if (size <= INT64_MAX) {
            attr.known |= BACKEND_SIZE;
            attr.size = size;
        }
    }
    if (flags & SFTP_ATTR_OWNER) {
        attr.known |= BACKEND_UID | BACKEND_GID;
        attr.uid = sftp_get_u32(wire);
        attr.gid = sftp_get_u32(wire);
    }
    if (flags & SFTP_ATTR_MODE) {
        attr.known |= BACKEND_MODE;
        attr.mode = sftp_get_u32(wire);
    }
    if (flags & SFTP_ATTR_TIMES) {
        attr.known |= BACKEND_ATIME | BACKEND_MTIME;
        attr.atime = sftp_get_u32(wire);
        attr.mtime = sftp_get_u32(wire);
    }
    if (flags & SFTP_ATTR_EXTENDED) {
        for (uint32_t pairs = sftp_get_u32(wire); pairs > 0 && !wire->bad; pairs--) {
            sftp_get_string(wire);
            sftp_get_string(wire);
        }
    }
    return attr;
}

void sftp_put_u8(GByteArray *packet, uint8_t value)
{
    g_byte_array_append(packet, &value, sizeof value);
}

void sftp_put_u32(GByteArray *packet, uint32_t value)
{
    value = GUINT32_TO_BE(value);
    g_byte_array_append(packet, (const uint8_t *)&value, sizeof value);
}

void sftp_put_u64(GByteArray *packet, uint64_t value)
{
    sftp_put_u32(packet, (uint32_t)(value >> 32));
    sftp_put_u32(packet, (uint32_t)value);
}

void sftp_put_string(GByteArray *packet, const void *data, size_t length)
{
    sftp_put_u32(packet, (uint32_t)length);
    if (length > 0)
        g_byte_array_append(packet, data, (unsigned)length);
}

void sftp_put_text(GByteArray *packet, const char *text)
{
    sftp_put_string(packet, text, strlen(text));
}

static bool knows(const struct backend_attr *attr, unsigned fields)
{
    return (attr->known & fields) == fields;
}

void sftp_put_attr(GByteArray *packet, const struct backend_attr *attr)
{
    uint32_t flags = (knows(attr, BACKEND_SIZE) ? SFTP_ATTR_SIZE : 0) |
                     (knows(attr, BACKEND_UID | BACKEND_GID) ? SFTP_ATTR_OWNER : 0) |
                     (knows(attr, BACKEND_MODE) ? SFTP_ATTR_MODE : 0) |
                     (knows(attr, BACKEND_ATIME | BACKEND_MTIME) ? SFTP_ATTR_TIMES : 0);
    sftp_put_u32(packet, flags);
    if (flags & SFTP_ATTR_SIZE)
        sftp_put_u64(packet, attr->size);
    if (flags & SFTP_ATTR_OWNER) {
        sftp_put_u32(packet, attr->uid);
        sftp_put_u32(packet, attr->gid);
    }
    if (flags & SFTP_ATTR_MODE)
        sftp_put_u32(packet, attr->mode & 07777);
    if (flags & SFTP_ATTR_TIMES) {
        sftp_put_u32(packet, (uint32_t)CLAMP(attr->atime, 0, UINT32_MAX));
        sftp_put_u32(packet, (uint32_t)CLAMP(attr->mtime, 0, UINT32_MAX));
    }
}

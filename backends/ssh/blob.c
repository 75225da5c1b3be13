#include "backends/ssh/blob.h"

#include <string.h>

/* Not RSA: libssh2 1.10 signs and verifies it only with SHA-1, which servers no longer take. */
static const char *const key_types[] = {
    "ssh-ed25519",
    "ecdsa-sha2-nistp256",
    "ecdsa-sha2-nistp384",
    "ecdsa-sha2-nistp521",
};

struct blob blob_of(GBytes *bytes)
{
    return (struct blob){g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes)};
}

struct blob blob_take(struct blob *blob, size_t length)
{
    if (length > blob->length)
        *blob = (struct blob){0};
    if (!blob->length)
        return *blob;
    struct blob taken = {blob->data, length};
    blob->data += length;
    blob->length -= length;
    return taken;
}

uint32_t blob_take_number(struct blob *blob)
{
    struct blob bytes = blob_take(blob, sizeof(uint32_t));
    uint32_t number = 0;
    for (size_t i = 0; i < bytes.length; i++)
        number = number << 8 | bytes.data[i];
    return number;
}

struct blob blob_take_string(struct blob *blob)
{
    return blob_take(blob, blob_take_number(blob));
}

bool blob_equals(struct blob blob, const char *text)
{
    return blob.length && blob.length == strlen(text) && memcmp(blob.data, text, blob.length) == 0;
}

void blob_put_number(GByteArray *message, uint32_t number)
{
    uint32_t encoded = GUINT32_TO_BE(number);
    g_byte_array_append(message, (const uint8_t *)&encoded, sizeof encoded);
}

void blob_put_string(GByteArray *message, struct blob string)
{
    blob_put_number(message, (uint32_t)string.length);
    g_byte_array_append(message, string.data, (unsigned)string.length);
}

GBytes *blob_decode(const char *text)
{
    size_t length = 0;
    uint8_t *data = g_base64_decode(text, &length);
    return g_bytes_new_take(data, length);
}

const char *blob_key_type(struct blob key)
{
    struct blob type = blob_take_string(&key);
    for (size_t i = 0; i < G_N_ELEMENTS(key_types); i++) {
        if (blob_equals(type, key_types[i]))
            return key_types[i];
    }
    return NULL;
}

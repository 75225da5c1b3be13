/* SSH's encoding of keys and agent messages: 32-bit numbers, and strings led by their length. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* A view of bytes that belong to someone else. Taking more than it has leaves it empty. */
struct blob {
    const uint8_t *data;
    size_t length;
};

struct blob blob_of(GBytes *bytes);
struct blob blob_take(struct blob *blob, size_t length);
uint32_t blob_take_number(struct blob *blob);
struct blob blob_take_string(struct blob *blob);
bool blob_equals(struct blob blob, const char *text);

void blob_put_number(GByteArray *message, uint32_t number);
void blob_put_string(GByteArray *message, struct blob string);

/* The bytes that base64 `text` stands for. */
GBytes *blob_decode(const char *text);

/* The type of a public key, if libssh2 can use it with any server, else NULL. */
const char *blob_key_type(struct blob key);

/*
 * The one buffer through which all that a server sends is read, and the writing of packets.
 *
 * A read past the end gives zero or nothing and marks the wire as bad for good, so a parser takes
 * all its fields and looks at `bad` once.
 */
#pragma once

#include "backends/backend.h"

#include <glib.h>

/* A view of bytes that belong to someone else. */
struct wire {
    const uint8_t *at;
    size_t left;
    bool bad;
};

uint8_t sftp_get_u8(struct wire *wire);
uint32_t sftp_get_u32(struct wire *wire);
uint64_t sftp_get_u64(struct wire *wire);
struct wire sftp_get_string(struct wire *wire);
/* The mode is as the server gave it, so it may lack a file type. */
struct backend_attr sftp_get_attr(struct wire *wire);

void sftp_put_u8(GByteArray *packet, uint8_t value);
void sftp_put_u32(GByteArray *packet, uint32_t value);
void sftp_put_u64(GByteArray *packet, uint64_t value);
void sftp_put_string(GByteArray *packet, const void *data, size_t length);
void sftp_put_text(GByteArray *packet, const char *text);
/* The owner and the times go as pairs, and are left out unless both halves are known. */
void sftp_put_attr(GByteArray *packet, const struct backend_attr *attr);

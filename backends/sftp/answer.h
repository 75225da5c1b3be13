/* A server's reply to one request, checked and decoded. Nothing here does I/O. */
#pragma once

#include "backends/sftp/protocol.h"
#include "backends/sftp/wire.h"

/* What a request is answered with when it works. */
enum expect {
    EXPECT_STATUS,
    EXPECT_HANDLE,
    EXPECT_DATA,
    EXPECT_ATTR,
    EXPECT_NAME,
    EXPECT_ENTRIES,
    EXPECT_SPACE,
    EXPECT_LIMITS,
};

/* The state outlives a lost connection, and so tells what the server may have done. */
enum answer_state {
    ANSWER_UNSENT,
    ANSWER_SENT,
    ANSWER_IN,
};

/* A listing that is being collected. */
struct entries {
    GArray *list; /* of struct backend_entry */
    GStringChunk *names;
    size_t charge;  /* about the memory that it takes; refused entries count too */
    size_t *budget; /* what is left for all listings together */
    bool overflowed;
    unsigned refused; /* entries whose names no file can have */
};

/* 0 where the server states none. */
struct limits {
    uint64_t packet, read, write, handles;
};

struct answer {
    enum answer_state state;
    uint32_t status;      /* SFTP_OK if what was expected came */
    int named_error;      /* what a status's message spells out, or 0 */
    unsigned handles_out; /* how many the server had given out when it answered */

    /* Set by whoever asks. */
    void *buffer; /* for EXPECT_DATA */
    size_t capacity;
    struct entries *entries; /* for EXPECT_ENTRIES */

    size_t length; /* of the data, or the number of entries */
    GBytes *handle;
    char *name;
    struct backend_attr attr;
    bool type_is_guessed;
    struct backend_space space;
    uint64_t space_id;
    bool space_is_read_only;
    struct limits limits;
};

/* `body` follows the packet's id. Gives -EPROTO for anything malformed or out of place. */
int sftp_answer_decode(struct answer *answer, enum expect expect, uint8_t type, struct wire *body);

/* Corrects the answer to an LSTAT that followed the link. */
void sftp_answer_make_link(struct answer *look, const char *target);

/* Frees what the answer holds, and keeps only what the asker set. */
void sftp_answer_reset(struct answer *answer);

static inline bool sftp_answer_is(const struct answer *answer, enum sftp_status status)
{
    return answer->state == ANSWER_IN && answer->status == status;
}

static inline bool sftp_answer_ok(const struct answer *answer)
{
    return sftp_answer_is(answer, SFTP_OK);
}

/* `body` follows the packet's type. Sets a bit for each enum sftp_extension on offer. */
int sftp_version_decode(struct wire *body, uint32_t *version, unsigned *extensions);

void sftp_entries_init(struct entries *entries, size_t *budget);
/* Gives the charge back to the budget. The entries stay. */
void sftp_entries_refund(struct entries *entries);
void sftp_entries_clear(struct entries *entries);

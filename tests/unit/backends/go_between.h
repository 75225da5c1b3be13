/*
 * A dialer whose streams lead to OpenSSH's real sftp-server, by way of a go-between that can
 * count, limit, reorder, falsify and cut. It passes one request at a time and waits for the reply,
 * so that what the server did before a cut is exact.
 */
#pragma once

#include "backends/sftp/wire.h"
#include "backends/stream.h"

#include <pthread.h>

enum cut {
    CUT_BEFORE,      /* the server never sees the request */
    CUT_AFTER,       /* it acts on it, and only that reply is lost */
    CUT_AFTER_BURST, /* all replies that the client has not read yet are lost too */
    CUT_COUNT,
};

/* Tests change it while they hold `script_lock`. All zero passes everything on. */
struct script {
    const char *flags[5]; /* of sftp-server */
    bool is_attended;
    int dial_error;
    int extra_dial_error; /* for bulk connections */
    const char *banner;

    bool hides_extensions;
    bool reverses; /* requests that arrive together run backwards */
    unsigned max_read, max_handles;
    bool holds_replies; /* until go_between_release() */
    bool is_silent;

    unsigned cut_at;  /* the request with this number; they count from 1 */
    uint8_t cut_type; /* or the next one of this type */
    enum cut cut;
    int dial_error_after_cut;

    /* May change `reply`, which starts with its length, or empty it to lose it. */
    void (*tamper)(uint8_t type, struct wire fields, GByteArray *reply);

    unsigned dials, cuts, requests;
    unsigned of_type[256];
    unsigned of_type_on_bulk[256];
    unsigned round_trips; /* the longest chain of requests that each followed a reply */
};

extern struct script script;
extern pthread_mutex_t script_lock;

/* Finds the server. Call it once, before the tests fork. */
void go_between_prepare(void);

struct dialer *go_between_new(const char *login_folder);

void go_between_release(void);

/* Ends every open stream. */
void go_between_cut(void);

/* For `tamper`: starts `reply` anew with the same id, and sets its length once it is complete. */
void reply_restart(GByteArray *reply, uint8_t type);
void reply_seal(GByteArray *reply);
void reply_with_status(GByteArray *reply, uint32_t status, const char *message);

#include "base/text.h"

#include <glib.h>
#include <stdbool.h>
#include <string.h>

/* No name that we suggest is near a word longer than this. */
#define LONGEST_WORD 64

static bool is_harmless(gunichar character)
{
    switch (g_unichar_type(character)) {
    case G_UNICODE_CONTROL:
    case G_UNICODE_LINE_SEPARATOR:
    case G_UNICODE_PARAGRAPH_SEPARATOR:
        return false;
    case G_UNICODE_FORMAT:
        /* The joiners are part of ordinary words and emoji. The others reorder or hide text. */
        return character == 0x200C || character == 0x200D;
    default:
        return true;
    }
}

char *text_escape(const char *raw)
{
    GString *line = g_string_sized_new(strlen(raw));
    while (*raw) {
        gunichar character = g_utf8_get_char_validated(raw, -1);
        const char *next = raw + 1;
        if (character == '\\') {
            g_string_append(line, "\\\\");
        } else if (character == '\n') {
            g_string_append(line, "\\n");
        } else if (character == '\t') {
            g_string_append(line, "\\t");
        } else if (g_unichar_validate(character) && is_harmless(character)) {
            next = g_utf8_next_char(raw);
            g_string_append_len(line, raw, next - raw);
        } else {
            g_string_append_printf(line, "\\x%02x", (unsigned char)*raw);
        }
        raw = next;
    }
    return g_string_free(line, FALSE);
}

/* Edits that turn `a` into `b`, where swapping two neighbours is one edit and case is ignored. */
static size_t edit_distance(const char *a, const char *b)
{
    size_t rows = strlen(a);
    size_t columns = strlen(b);
    if (rows > LONGEST_WORD || columns > LONGEST_WORD)
        return G_MAXSIZE;
    size_t edits[LONGEST_WORD + 1][LONGEST_WORD + 1];
    for (size_t i = 0; i <= rows; i++) {
        for (size_t j = 0; j <= columns; j++) {
            if (i == 0 || j == 0) {
                edits[i][j] = i + j;
                continue;
            }
            bool same = g_ascii_tolower(a[i - 1]) == g_ascii_tolower(b[j - 1]);
            size_t best = MIN(edits[i - 1][j], edits[i][j - 1]) + 1;
            best = MIN(best, edits[i - 1][j - 1] + !same);
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                best = MIN(best, edits[i - 2][j - 2] + 1);
            edits[i][j] = best;
        }
    }
    return edits[rows][columns];
}

const char *text_nearest(const char *word, const char *const *choices)
{
    const char *nearest = NULL;
    size_t too_far = MAX(2, strlen(word) / 3) + 1;
    for (; *choices; choices++) {
        size_t distance = edit_distance(word, *choices);
        if (distance < too_far) {
            too_far = distance;
            nearest = *choices;
        }
    }
    return nearest;
}

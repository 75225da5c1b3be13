#include "base/json.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

#define ESCAPE_LENGTH 4

static bool starts_with_escape(const char *text)
{
    return text[0] == '\\' && text[1] == 'x' && g_ascii_isxdigit(text[2]) &&
           g_ascii_isxdigit(text[3]);
}

json_object *json_text_new(const char *raw)
{
    g_autoptr(GString) text = g_string_sized_new(strlen(raw));
    while (*raw) {
        const char *next = raw + 1;
        if (starts_with_escape(raw) || !g_unichar_validate(g_utf8_get_char_validated(raw, -1))) {
            g_string_append_printf(text, "\\x%02x", (unsigned char)*raw);
        } else {
            next = g_utf8_next_char(raw);
            g_string_append_len(text, raw, next - raw);
        }
        raw = next;
    }
    return json_object_new_string(text->str);
}

char *json_text_dup(json_object *value)
{
    if (!json_object_is_type(value, json_type_string))
        return NULL;
    const char *text = json_object_get_string(value);
    const char *end = text + json_object_get_string_len(value);
    g_autoptr(GString) raw = g_string_sized_new(end - text);
    while (text < end) {
        int byte = (unsigned char)*text;
        if (starts_with_escape(text)) {
            byte = g_ascii_xdigit_value(text[2]) * 16 + g_ascii_xdigit_value(text[3]);
            text += ESCAPE_LENGTH;
        } else {
            text++;
        }
        if (byte == 0)
            return NULL;
        g_string_append_c(raw, (char)byte);
    }
    return g_string_free(g_steal_pointer(&raw), FALSE);
}

void json_put_text(json_object *object, const char *key, const char *raw)
{
    json_object_object_add(object, key, raw ? json_text_new(raw) : NULL);
}

void json_put_count(json_object *object, const char *key, uint64_t count)
{
    json_object_object_add(object, key, json_object_new_uint64(count));
}

void json_put_number(json_object *object, const char *key, double number)
{
    /* json-c's own 17 digits would print 0.1 as 0.10000000000000001. */
    char text[G_ASCII_DTOSTR_BUF_SIZE];
    g_ascii_formatd(text, sizeof text, "%.15g", number);
    json_object_object_add(object, key,
                           isfinite(number) ? json_object_new_double_s(number, text) : NULL);
}

void json_put_bool(json_object *object, const char *key, bool truth)
{
    json_object_object_add(object, key, json_object_new_boolean(truth));
}

char *json_dup_text(json_object *object, const char *key)
{
    return json_text_dup(json_object_object_get(object, key));
}

uint64_t json_get_count(json_object *object, const char *key)
{
    json_object *value = json_object_object_get(object, key);
    return json_object_is_type(value, json_type_int) ? json_object_get_uint64(value) : 0;
}

double json_get_number(json_object *object, const char *key)
{
    json_object *value = json_object_object_get(object, key);
    if (json_object_is_type(value, json_type_double) || json_object_is_type(value, json_type_int))
        return json_object_get_double(value);
    return NAN;
}

bool json_get_bool(json_object *object, const char *key)
{
    json_object *value = json_object_object_get(object, key);
    return json_object_is_type(value, json_type_boolean) && json_object_get_boolean(value);
}

/* json-c escapes the controls below a space, and leaves these. */
static bool steers_a_terminal(gunichar character)
{
    GUnicodeType type = g_unichar_type(character);
    return character > '~' && character <= 0xFFFF &&
           (type == G_UNICODE_CONTROL || type == G_UNICODE_FORMAT ||
            type == G_UNICODE_LINE_SEPARATOR || type == G_UNICODE_PARAGRAPH_SEPARATOR);
}

void json_print(json_object *value, bool one_line)
{
    int flags = JSON_C_TO_STRING_NOSLASHESCAPE;
    if (!one_line)
        flags |= JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED;
    g_autofree char *text = g_utf8_make_valid(json_object_to_json_string_ext(value, flags), -1);
    g_autoptr(GString) safe = g_string_new(NULL);
    for (const char *at = text; *at; at = g_utf8_next_char(at)) {
        gunichar character = g_utf8_get_char(at);
        if (steers_a_terminal(character))
            g_string_append_printf(safe, "\\u%04x", character);
        else
            g_string_append_unichar(safe, character);
    }
    puts(safe->str);
}

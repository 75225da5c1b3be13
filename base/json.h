/*
 * What json-c leaves to its user: bytes that are not UTF-8, numbers that are not finite, and fields
 * that may be missing.
 *
 * A JSON string stands for the bytes that remain once each \xHH in it is replaced by that byte.
 * Valid UTF-8 is written as it is, except for a backslash that would be read that way.
 */
#pragma once

#include <glib.h>
#include <json-c/json.h>
#include <stdbool.h>
#include <stdint.h>

G_DEFINE_AUTOPTR_CLEANUP_FUNC(json_object, json_object_put)

json_object *json_text_new(const char *raw);

/* The bytes, for the caller to free. NULL if `value` is no string, or stands for a zero byte. */
char *json_text_dup(json_object *value);

/* A NULL text and a number that is not finite become null. */
void json_put_text(json_object *object, const char *key, const char *raw);
void json_put_count(json_object *object, const char *key, uint64_t count);
void json_put_number(json_object *object, const char *key, double number);
void json_put_bool(json_object *object, const char *key, bool truth);

/* A field that is missing or of another type gives NULL, 0, NAN or false. Free the text. */
char *json_dup_text(json_object *object, const char *key);
uint64_t json_get_count(json_object *object, const char *key);
double json_get_number(json_object *object, const char *key);
bool json_get_bool(json_object *object, const char *key);

/* Writes `value` and a newline to standard output, with nothing that a terminal would obey. */
void json_print(json_object *value, bool one_line);

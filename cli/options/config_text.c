#include "cli/options/config_text.h"

#include <errno.h>
#include <inttypes.h>
#include <stdbool.h>
#include <string.h>

#define BYTE_ORDER_MARK 0xFEFF
#define ZERO_WIDTH_SPACE 0x200B
#define END_OF_FILE_MARK '\x1a' /* of DOS */
#define WORD_CHARACTERS G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "_-+.%*"

/* A rule within a mount is four deep. */
#define MAX_DEPTH 16

struct scanner {
    const char *path;
    const char *at;
    unsigned line;
    unsigned settings;
    unsigned depth;
    char brackets[MAX_DEPTH]; /* those that are open */
    char last; /* the last token: its punctuation mark, '"', 'n' for a name, 'v' for a bare value */
    unsigned assigned_at; /* the line of the last = */
    GString *out;
    struct problem *problem;
};

/* NULL for UTF-8. With no mark, the zero bytes of the first character, which is ASCII, tell. */
static const char *wide_encoding(const char *bytes, size_t length)
{
    if (length >= 4 && !bytes[2] && !bytes[3] && (!bytes[1] || !memcmp(bytes, "\xff\xfe", 2)))
        return "UTF-32LE";
    if (length >= 4 && !bytes[0] && !bytes[1])
        return "UTF-32BE";
    if (length >= 2 && (!bytes[1] || !memcmp(bytes, "\xff\xfe", 2)))
        return "UTF-16LE";
    if (length >= 2 && (!bytes[0] || !memcmp(bytes, "\xfe\xff", 2)))
        return "UTF-16BE";
    return NULL;
}

/* The text with \n for every kind of line end, or NULL if it is no text. */
static char *decode(const char *bytes, size_t length)
{
    const char *encoding = wide_encoding(bytes, length);
    g_autofree char *converted = NULL;
    if (encoding) {
        converted = g_convert(bytes, (gssize)length, "UTF-8", encoding, NULL, &length, NULL);
        bytes = converted;
    }
    if (!bytes || memchr(bytes, '\0', length))
        return NULL;
    if (length > 0 && bytes[length - 1] == END_OF_FILE_MARK)
        length--;
    GString *text = g_string_sized_new(length + 1);
    for (size_t i = 0; i < length; i++) {
        if (bytes[i] != '\r')
            g_string_append_c(text, bytes[i]);
        else if (i + 1 == length || bytes[i + 1] != '\n')
            g_string_append_c(text, '\n');
    }
    return g_string_free(text, FALSE);
}

static int refuse(const struct scanner *scanner, const char *cause)
{
    return problem_set(scanner->problem, -EINVAL, "%s:%u: %s", scanner->path, scanner->line, cause);
}

static int skip_long_comment(struct scanner *scanner)
{
    const char *end = strstr(scanner->at + 2, "*/");
    if (!end)
        return refuse(scanner, "this comment never ends; close it with */");
    for (; scanner->at < end + 2; scanner->at++) {
        g_string_append_c(scanner->out, *scanner->at == '\n' ? '\n' : ' ');
        scanner->line += *scanner->at == '\n';
    }
    return 0;
}

static int copy_string(struct scanner *scanner)
{
    const char *end = scanner->at + 1;
    while (*end && *end != '"' && *end != '\n') {
        if (g_ascii_strncasecmp(end, "\\x00", strlen("\\x00")) == 0)
            return refuse(scanner, "a value cannot hold a zero byte; remove it");
        end += *end == '\\' && (end[1] == '"' || end[1] == '\\') ? 2 : 1;
    }
    if (*end != '"')
        return refuse(scanner, "this quote is not closed on its line; add the missing \"");
    /* Which code page it is in cannot be told, and a wrong guess would name another file. */
    if (!g_utf8_validate(scanner->at, end - scanner->at, NULL))
        return refuse(scanner, "this value is not UTF-8; save the file as UTF-8");
    /* Caught here because libconfig leaks a string that it did not expect. */
    bool in_list = scanner->depth > 0 && scanner->brackets[scanner->depth - 1] != '{';
    if (!strchr(in_list ? "[(,\"" : "=:\"", scanner->last))
        return refuse(scanner, "a value has no name here; write name = \"value\";");
    g_string_append_len(scanner->out, scanner->at, end + 1 - scanner->at);
    scanner->at = end + 1;
    scanner->last = '"';
    return 0;
}

/* Writes libconfig's 0x10 and 16L as 16, and all else as it is. */
static void quote_value(GString *out, const char *word)
{
    g_autofree char *digits = g_strdup(word);
    char *end = digits + strlen(digits);
    for (int i = 0; i < 2 && end > digits && end[-1] == 'L'; i++)
        *--end = '\0';
    guint64 number = 0;
    if (g_ascii_strncasecmp(digits, "0x", 2) == 0 &&
        g_ascii_string_to_unsigned(digits + 2, 16, 0, G_MAXUINT64, &number, NULL))
        g_string_append_printf(out, "\"%" G_GUINT64_FORMAT "\"", number);
    else if (*digits && !digits[strspn(digits, G_CSET_DIGITS)])
        g_string_append_printf(out, "\"%s\"", digits);
    else
        g_string_append_printf(out, "\"%s\"", word);
}

static void copy_word(struct scanner *scanner)
{
    g_autofree char *word = g_strndup(scanner->at, strspn(scanner->at, WORD_CHARACTERS));
    scanner->at += strlen(word);
    if (scanner->last == '=' || scanner->last == ':') {
        quote_value(scanner->out, word);
        scanner->last = 'v';
    } else {
        g_string_append(scanner->out, word);
        scanner->last = 'n';
    }
}

static int copy_punctuation(struct scanner *scanner)
{
    char mark = *scanner->at++;
    bool assigns = mark == '=' || mark == ':';
    /* In the second case, the next line's name was taken for the value. */
    if ((strchr("=:", scanner->last) && strchr(";,}", mark)) ||
        (scanner->last == 'v' && assigns && scanner->line > scanner->assigned_at)) {
        scanner->line = scanner->assigned_at;
        return refuse(scanner, "this setting has no value; give it one, or remove it");
    }
    if (assigns && ++scanner->settings > CONFIG_TEXT_MAX_SETTINGS)
        return refuse(scanner,
                      "too many settings; the limit is " G_STRINGIFY(CONFIG_TEXT_MAX_SETTINGS));
    if (assigns)
        scanner->assigned_at = scanner->line;
    if (strchr("{[(", mark)) {
        if (scanner->depth == MAX_DEPTH)
            return refuse(scanner, "brackets are nested too deeply; close those above");
        scanner->brackets[scanner->depth++] = mark;
    } else if (strchr("}])", mark) && scanner->depth > 0) {
        scanner->depth--;
    }
    g_string_append_c(scanner->out, mark);
    scanner->last = mark;
    return 0;
}

/* Text from web pages and word processors has spaces and quotes that only look like ours. */
static int copy_space(struct scanner *scanner)
{
    gunichar character = g_utf8_get_char_validated(scanner->at, -1);
    if (!g_unichar_validate(character))
        return refuse(scanner, "this line is not UTF-8; save the file as UTF-8");
    const char *next = g_utf8_next_char(scanner->at);
    if (!g_unichar_isspace(character) && character != BYTE_ORDER_MARK &&
        character != ZERO_WIDTH_SPACE)
        return problem_set(scanner->problem, -EINVAL,
                           "%s:%u: %.*s is out of place; put values in straight double quotes",
                           scanner->path, scanner->line, (int)(next - scanner->at), scanner->at);
    g_string_append_c(scanner->out, character == '\n' ? '\n' : ' ');
    scanner->line += character == '\n';
    scanner->at = next;
    return 0;
}

static int scan_token(struct scanner *scanner)
{
    const char *at = scanner->at;
    if (*at == '#' || (at[0] == '/' && at[1] == '/')) {
        scanner->at += strcspn(at, "\n");
        return 0;
    }
    if (at[0] == '/' && at[1] == '*')
        return skip_long_comment(scanner);
    if (*at == '"')
        return copy_string(scanner);
    if (strchr("=:;,{}[]()", *at))
        return copy_punctuation(scanner);
    /* libconfig would read that file by itself, large numbers and all. */
    if (*at == '@' && strncmp(at, "@include", strlen("@include")) == 0)
        return refuse(scanner, "@include is not supported; put those settings in this file");
    if (!strchr(WORD_CHARACTERS, *at))
        return copy_space(scanner);
    copy_word(scanner);
    return 0;
}

int config_text_prepare(const char *path, const char *bytes, size_t length, char **text,
                        struct problem *problem)
{
    if (length > CONFIG_TEXT_MAX_BYTES)
        return problem_set(problem, -EINVAL, "%s is too long for a config file; the limit is 1 MiB",
                           path);
    g_autofree char *decoded = decode(bytes, length);
    if (!decoded)
        return problem_set(problem, -EINVAL, "%s is not text; save it as UTF-8", path);
    g_autoptr(GString) out = g_string_new(NULL);
    struct scanner scanner = {path,        decoded,    .line = 1,
                              .last = ';', .out = out, .problem = problem};
    while (*scanner.at) {
        int error = scan_token(&scanner);
        if (error)
            return error;
    }
    *text = g_string_free(g_steal_pointer(&out), FALSE);
    return 0;
}

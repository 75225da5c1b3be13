#include "policy/sim/lines.h"

#include <errno.h>
#include <inttypes.h>
#include <stdbool.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define CHUNK 65536

/* A chunk grows by at most a half when it is converted to UTF-8. */
#define TEXT_SIZE (LINES_MAX_LENGTH + 2 * CHUNK + 1)

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

struct lines {
    FILE *input;
    uint64_t input_size; /* 0 if unknown */
    uint64_t bytes_read;
    uint64_t limit;
    uint64_t number;
    bool after_return; /* the last line ended in CR, so an LF that follows belongs to it */

    const char *encoding; /* NULL unless the bytes need converting */
    GIConv converter;
    char raw[CHUNK];
    size_t raw_length;

    char text[TEXT_SIZE]; /* from `start` to `end`, where there is a zero byte */
    size_t start;
    size_t end;
};

struct lines *lines_new(FILE *input, uint64_t limit)
{
    struct lines *lines = g_new0(struct lines, 1);
    lines->input = input;
    lines->limit = limit;
    struct stat status;
    if (fileno(input) >= 0 && fstat(fileno(input), &status) == 0 && S_ISREG(status.st_mode))
        lines->input_size = status.st_size;
    return lines;
}

void lines_free(struct lines *lines)
{
    if (lines && lines->encoding)
        g_iconv_close(lines->converter);
    g_free(lines);
}

/* Without a byte-order mark, the zero bytes of a first character from Latin-1 tell as much. */
static const char *wide_encoding(const unsigned char *bytes, size_t length)
{
    if (length < 4)
        return NULL;
    bool little = (bytes[0] == 0xff && bytes[1] == 0xfe) || (bytes[0] && !bytes[1]);
    if (little)
        return bytes[2] || bytes[3] ? "UTF-16LE" : "UTF-32LE";
    if ((bytes[0] == 0xfe && bytes[1] == 0xff) || (!bytes[0] && bytes[1]))
        return "UTF-16BE";
    return !bytes[0] && !bytes[1] && bytes[3] ? "UTF-32BE" : NULL;
}

static int refuse_too_many(const struct lines *lines, struct problem *problem)
{
    return problem_set(problem, -EFBIG,
                       "more than %" PRIu64 " lines, which is the limit; replay a part of it",
                       lines->limit);
}

/* Counting is many times faster than parsing, so a file that is too long is refused at once. */
static bool has_too_many_lines(const struct lines *lines)
{
    if (lines->encoding || lines->input_size <= lines->limit)
        return false;
    g_autofree char *chunk = g_malloc(CHUNK);
    uint64_t count = 0;
    off_t offset = ftello(lines->input) - (off_t)lines->bytes_read;
    ssize_t length;
    while (count <= lines->limit &&
           (length = pread(fileno(lines->input), chunk, CHUNK, offset)) > 0) {
        if (memchr(chunk, '\0', length))
            return false;
        for (ssize_t i = 0; i < length; i++)
            count += chunk[i] == '\n';
        offset += length;
    }
    return count > lines->limit;
}

static int inspect_start(struct lines *lines, struct problem *problem)
{
    const char *encoding = wide_encoding((const unsigned char *)lines->raw, lines->raw_length);
    if (encoding) {
        lines->converter = g_iconv_open("UTF-8", encoding);
        if ((intptr_t)lines->converter == -1)
            return problem_set(problem, -EILSEQ, "this system cannot read %s; save it as UTF-8",
                               encoding);
        lines->encoding = encoding;
    }
    return has_too_many_lines(lines) ? refuse_too_many(lines, problem) : 0;
}

/* Moves what it can of `raw` to the end of `text`. */
static void decode(struct lines *lines)
{
    char *from = lines->raw;
    char *to = lines->text + lines->end;
    if (lines->encoding) {
        size_t room = TEXT_SIZE - 1 - lines->end;
        g_iconv(lines->converter, &from, &lines->raw_length, &to, &room);
        memmove(lines->raw, from, lines->raw_length);
    } else {
        to = mempcpy(to, from, lines->raw_length);
        lines->raw_length = 0;
    }
    lines->end = to - lines->text;
    *to = '\0';
}

/* Adds to the text. Returns 1, or 0 at the end of the input. */
static int refill(struct lines *lines, struct problem *problem)
{
    lines->end -= lines->start;
    memmove(lines->text, lines->text + lines->start, lines->end + 1);
    lines->start = 0;

    bool first = lines->bytes_read == 0;
    size_t got = fread(lines->raw + lines->raw_length, 1, CHUNK - lines->raw_length, lines->input);
    if (ferror(lines->input))
        return problem_set(problem, -EIO, "cannot read it: %s; give a trace file", strerror(errno));
    lines->raw_length += got;
    lines->bytes_read += got;
    if (lines->raw_length == 0)
        return 0;
    int error = first ? inspect_start(lines, problem) : 0;
    if (error)
        return error;

    size_t before = lines->end;
    decode(lines);
    if (lines->end == before)
        return problem_set(problem, -EILSEQ,
                           "line %" PRIu64 ": the text is not valid %s; save it again as UTF-8",
                           lines->number + 1, lines->encoding);
    return 1;
}

/* Finds the end of the line at `start`, reading on as needed. */
static int measure(struct lines *lines, size_t *length, struct problem *problem)
{
    int more = 1;
    while (more > 0) {
        if (lines->after_return && lines->start < lines->end) {
            lines->start += lines->text[lines->start] == '\n';
            lines->after_return = false;
        }
        *length = strcspn(lines->text + lines->start, "\r\n");
        if (*length > LINES_MAX_LENGTH)
            return problem_set(problem, -E2BIG,
                               "line %" PRIu64 ": longer than %d bytes, which is the limit; a "
                               "trace has one request on each line",
                               lines->number + 1, LINES_MAX_LENGTH);
        if (lines->start + *length < lines->end)
            return 0;
        more = refill(lines, problem);
    }
    return more;
}

int lines_next(struct lines *lines, char **line, struct problem *problem)
{
    size_t length = 0;
    int error = measure(lines, &length, problem);
    if (error)
        return error;
    if (lines->start == lines->end) {
        *line = NULL;
        return 0;
    }
    if (++lines->number > lines->limit)
        return refuse_too_many(lines, problem);

    char *text = lines->text + lines->start;
    lines->start += length;
    if (lines->start < lines->end) {
        if (text[length] == '\0')
            return problem_set(problem, -EILSEQ,
                               "line %" PRIu64 ": a zero byte, so this is not text; unpack it, or "
                               "save it as CSV",
                               lines->number);
        lines->after_return = text[length] == '\r';
        lines->start++;
    }
    text[length] = '\0';

    /* On any line, because files get joined. */
    while (text[0] == BYTE_ORDER_MARK[0] && g_str_has_prefix(text, BYTE_ORDER_MARK))
        text += strlen(BYTE_ORDER_MARK);
    *line = text;
    return 0;
}

uint64_t lines_number(const struct lines *lines)
{
    return lines->number;
}

double lines_share_read(const struct lines *lines)
{
    return lines->input_size ? MIN(1, (double)lines->bytes_read / (double)lines->input_size) : -1;
}

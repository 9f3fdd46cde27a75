/* Checking that lines hold numbers and nothing else, for a parser that would not notice. */
#include <stdint.h>
#include <stddef.h>

#include "double_double.h"

/* Each of these returns where its part of the text ends, or NULL if the text does not start with such a part.
   None goes past a line end. */
static const char *digits(const char *text) {
    const char *start = text;
    while ((unsigned char)(*text - '0') < 10) text++;
    return text > start ? text : NULL;
}

static const char *number(const char *text) {
    text = digits(text + (*text == '-'));
    if (text && *text == '.') {
        const char *end = digits(++text);
        if (end) text = end;
    }
    if (text && (*text == 'e' || *text == 'E')) text = digits(text + 1 + (text[1] == '-' || text[1] == '+'));
    return text;
}

static const char *blanks(const char *text) {
    const char *start = text;
    while (*text == ' ' || *text == '\t') text++;
    return text > start ? text : NULL;
}

/* The number of lines, if each has exactly `width` words, of which the first `indices` are unsigned integers and the
   others decimal numbers, and ends with a line end. Otherwise 0. */
EXPORT int64_t count_plain_lines(const char *text, int64_t length, int64_t indices, int64_t width) {
    if (length == 0 || text[length - 1] != '\n') return 0;
    int64_t lines = 0;
    for (const char *end = text + length; text < end; text++, lines++) {
        for (int64_t word = 0; word < width; word++) {
            const char *start = blanks(text);
            if (!start && word > 0) return 0;
            if (start) text = start;
            if (!(text = word < indices ? digits(text) : number(text))) return 0;
        }
        if (blanks(text)) text = blanks(text);
        if (*text != '\n') return 0;
    }
    return lines;
}

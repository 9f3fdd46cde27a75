/* Loops over the short rows of small matrices. A chunk's width is a constant, so its sums stay in registers. The widths
 * are the same on every instruction set, and so are the bits of the results. */
#pragma once

enum { CHUNK = 8 };

/* In a loop around a chunk's sums, this makes GCC fill its vectors from the chunk, and not from several turns. */
#define ONE_TURN_AT_A_TIME __asm__("")

/* Calls function(width, column, ...) on chunks that cover the columns from `start` to `stop`. */
#define FOR_CHUNKS(start, stop, function, ...)                                               \
    do {                                                                                     \
        int64_t column_ = (start);                                                           \
        for (; column_ + CHUNK <= (stop); column_ += CHUNK) function(CHUNK, column_, __VA_ARGS__); \
        if (column_ + 4 <= (stop)) function(4, column_, __VA_ARGS__), column_ += 4;          \
        if (column_ + 2 <= (stop)) function(2, column_, __VA_ARGS__), column_ += 2;          \
        if (column_ < (stop)) function(1, column_, __VA_ARGS__);                             \
    } while (0)

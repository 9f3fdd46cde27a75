/* What a C function gets for the Python objects that bridge.c passes on. */
#pragma once

#include <stdint.h>

/* The first two axes of an ndarray, with steps in bytes. A vector is one column, and None has no data. */
typedef struct {
    char *data;
    int64_t rows, columns, row_step, column_step;
} Array;

typedef struct {
    int64_t start, stop;
} Range;

/* The squared norms of columns in double-double: the diagonal of a Gram matrix, without the rest of it. */
#include "arguments.h"
#include "tile.h"

INLINE dd across_lanes(extended sums) {
    dd total = {0, 0};
    UNROLLED for (int lane = 0; lane < WIDE_LANES; lane++) {
        dd step = two_sum(total.hi, sums.hi[lane]);
        total = (dd){step.hi, total.lo + (step.lo + sums.lo[lane])};
    }
    return two_sum(total.hi, total.lo);
}

INLINE extended add_squares(extended sums, const real *x) {
    wide entries = load_wide(x);
    return add_exact_product(sums, entries, entries);
}

/* V is in Fortran order, with entries of `parts` reals. For float, the sums are only as accurate as a double. */
EXPORT void squared_norms_extended(const Array *V, int64_t parts, dd *squares) {
    enum { RUN = TILE_LINES * WIDE_LANES }; /* the low parts are plain sums, so they start anew after this many */
    count length = V->rows * parts, whole = length - length % WIDE_LANES;
    for (count j = 0; j < V->columns; j++) {
        const real *column = (const real *)(V->data + j * V->column_step);
        real rest[WIDE_LANES] = {0};
        if (whole < length) memcpy(rest, column + whole, (length - whole) * sizeof(real));
        extended sums = add_squares((extended){0}, rest);
        dd total = {0, 0};
        count row = 0;
        do {
            for (count stop = smaller(row + RUN, whole); row < stop; row += WIDE_LANES)
                sums = add_squares(sums, column + row);
            total = dd_add(total, across_lanes(sums));
            sums = (extended){0};
        } while (row < whole);
        squares[j] = total;
    }
}

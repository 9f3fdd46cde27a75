/* The Gram matrix of a block in the square of the working precision, by compensated sums.
 *
 * Its error is multiplied by the square of the block's condition number, and it is a small share of the
 * work, so it does not take the shortcut of extended_products.c. */
#include "tile.h"

enum { MOST_LEFT = REGISTERS == 32 ? 2 : 1, MOST_RIGHT = 4 };

INLINE void add_lanes(const extended sums[MOST_RIGHT], Totals totals) {
    wide high[MOST_RIGHT], low[MOST_RIGHT];
    UNROLLED for (int j = 0; j < MOST_RIGHT; j++) high[j] = sums[j].hi, low[j] = sums[j].lo;
    quad hi = {0}, lo;
    sum_lanes(low, &lo);
    if (SINGLE) sum_lanes(high, &hi);
    UNROLLED for (int lane = 0; lane < (SINGLE ? 0 : WIDE_LANES); lane++) {
        quad term = {high[0][lane], high[1][lane], high[2][lane], high[3][lane]};
        quad sum = hi + term, from_term = sum - hi;
        lo += (hi - (sum - from_term)) + (term - from_term);
        hi = sum;
    }
    add_to_totals(totals, &hi, &lo);
}

INLINE void gram_block(const int lefts, const int rights, Columns left, Columns right, count rows, Totals totals,
                       Lookahead *ahead) {
    extended sums[MOST_LEFT][MOST_RIGHT] = {0};
    Fetches fetches = plan_fetches(ahead, rows / WIDE_LANES, GRAM_COST * lefts * rights);
    for (count row = 0; row < rows; row += WIDE_LANES) {
        UNROLLED for (int j = 0; j < rights; j++) {
            wide other = load_wide(right.first + j * left.stride + row);
            UNROLLED for (int i = 0; i < lefts; i++)
                sums[i][j] = add_exact_product(sums[i][j], load_wide(left.first + i * left.stride + row), other);
        }
        fetch(&fetches);
    }
    UNROLLED for (int i = 0; i < lefts; i++) add_lanes(sums[i], totals_at(totals, i, 0));
}

INLINE void gram_row(const int lefts, Columns left, Columns right, count rows, Totals totals, Lookahead *ahead) {
    for (count j = 0, rights; j < right.width; j += rights) {
        rights = next_group(right.width - j, MOST_RIGHT);
        UNROLLED for (int size = 1; size <= MOST_RIGHT; size++)
            if (size == rights)
                gram_block(lefts, size, left, slice(right, j, size), rows, totals_at(totals, 0, j), ahead);
    }
}

void add_extended_gram(Columns left, Columns right, count rows, Totals totals, Lookahead *ahead) {
    for (count i = 0, lefts; i < left.width; i += lefts) {
        lefts = next_group(left.width - i, MOST_LEFT);
        Columns rest = slice(right, i, right.width - i);
        UNROLLED for (int size = 1; size <= MOST_LEFT; size++)
            if (size == lefts) gram_row(size, slice(left, i, size), rest, rows, totals_at(totals, i, i), ahead);
    }
}

/* The kernels against exact integer arithmetic, for builds that Python cannot load, such as NEON under qemu. */
#include <stdio.h>
#include <stdlib.h>

#include "store.h"

enum { MOST = 15 };
static int checks, failures;

static void expect(int holds, const char *what, count rows, count width) {
    checks++;
    if (!holds && failures++ < 10) printf("FAILED: %s, %td rows, %td columns\n", what, rows, width);
}

static Store store_of(real *V, count rows) {
    static double queue[1 << 12], work[1 << 16];
    return (Store){V, rows, rows, 1, NULL, 0, (char *)queue, (char *)work, sizeof queue, sizeof work, 0, 0, 0, 0};
}

/* A seeded integer of that many bits, with a sign. */
static int64_t draw(int bits) {
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (int64_t)state >> (63 - bits);
}

/* Products of numbers of `bits` bits, which the chosen precision must get to within `slack`. */
static void check_products(count rows, count width, int extended, int bits, __int128 slack) {
    real *V = malloc((rows * width + 1) * sizeof(real));
    for (count i = 0; i < rows * width; i++) V[i] = (real)draw(bits);
    Store store = store_of(V, rows);
    double out[MOST * MOST * 2];
    expect(!sweep(&store, &(Range){0, width}, &(Range){0, width}, extended * width, out, NULL, 0), "room", rows, width);
    for (count i = 0; i < width; i++) {
        for (count j = 0; j < width; j++) {
            count at = i * width + j;
            __int128 error = extended && !SINGLE ? -(__int128)out[2 * at] - (__int128)out[2 * at + 1] : -(__int128)out[at];
            for (count k = 0; k < rows; k++) error += (__int128)V[i * rows + k] * (__int128)V[j * rows + k];
            expect(-slack <= error && error <= slack, extended ? "extended product" : "product", rows, width);
        }
    }
    free(V);
}

/* Builds X = QC + YR from small integers, so that the update must give back Y. */
static void check_update(count rows, count width, int kind) {
    enum { AGAINST = 3 };
    count columns = AGAINST + width;
    real *V = malloc((rows * columns + 1) * sizeof(real)), *Y = malloc((rows * width + 1) * sizeof(real));
    double C[(AGAINST + MOST) * MOST] = {0}, *R = C + AGAINST * width;
    for (count i = 0; i < AGAINST * width; i++) C[i] = draw(4);
    /* The reciprocal of 3 is inexact, which only the extended solve can hide. */
    for (count i = 0; i < width; i++)
        for (count j = i; j < width; j++) R[i * width + j] = i < j ? draw(1) : kind == SOLVE ? 4 : 3;
    for (count i = 0; i < rows * AGAINST; i++) V[i] = draw(4);
    for (count i = 0; i < rows * width; i++) Y[i] = draw(4) | 1;
    for (count j = 0; j < width; j++) {
        for (count i = 0; i < rows; i++) {
            double x = 0;
            for (count k = 0; k < AGAINST; k++) x += V[k * rows + i] * C[k * width + j];
            for (count k = 0; k <= j; k++) x += Y[k * rows + i] * R[k * width + j];
            V[(AGAINST + j) * rows + i] = x;
        }
    }
    Store store = store_of(V, rows);
    Array F = {(char *)C, columns, width, width * sizeof *C, sizeof *C};
    Range nothing = {0, 0};
    enqueue(&store, kind, &(Range){AGAINST, columns}, &(Range){0, AGAINST}, &F, DOUBLES, 0, 0);
    sweep(&store, &nothing, &nothing, 0, NULL, NULL, 0);
    expect(memcmp(V + AGAINST * rows, Y, rows * width * sizeof(real)) == 0, "update", rows, width);
    free(V);
    free(Y);
}

int main(void) {
    const count lengths[] = {0, 1, 7, 33, 257, 1031};
    for (int i = 0; i < 6; i++) {
        for (count width = 1; width <= MOST; width++) {
            check_products(lengths[i], width, 0, 6, 0);
            /* In double-double the sums reach 2^112, so this slack is 2^-100 of them. In u they are off by 2^59. */
            check_products(lengths[i], width, 1, SINGLE ? 20 : 52, SINGLE ? 0 : 1 << 12);
            check_update(lengths[i], width, SOLVE);
            check_update(lengths[i], width, SOLVE_EXTENDED);
        }
    }
    printf("%d passed, %d failed\n", checks - failures, failures);
    return failures != 0;
}

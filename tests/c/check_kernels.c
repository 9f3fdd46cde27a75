/* The kernels against exact integer arithmetic, for builds that Python cannot load, such as NEON under qemu. */
#include <stdio.h>
#include <stdlib.h>

#include "plan.h"

int sweep(const char *program, int limbs, double *out);

enum { MOST = 15 };
static int checks, failures;

static void expect(int holds, const char *what, count rows, count width) {
    checks++;
    if (!holds && failures++ < 10) printf("FAILED: %s, %td rows, %td columns\n", what, rows, width);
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
    Header header = {V, rows, rows, 1, {0, width}, {0, width}, extended ? width : 0, 0};
    double out[MOST * MOST * 2];
    sweep((const char *)&header, 2, out);
    for (count i = 0; i < width; i++) {
        for (count j = 0; j < width; j++) {
            __int128 error = -(__int128)out[2 * (i * width + j)] - (__int128)out[2 * (i * width + j) + 1];
            for (count k = 0; k < rows; k++) error += (__int128)V[i * rows + k] * (__int128)V[j * rows + k];
            expect(-slack <= error && error <= slack, extended ? "extended product" : "product", rows, width);
        }
    }
    free(V);
}

/* Builds X = QC + YR from small integers, so that the update must give back Y. */
static void check_update(count rows, count width, int kind) {
    enum { AGAINST = 3 };
    struct {
        Header header;
        Update update;
        double numbers[(AGAINST + 2 * MOST) * MOST];
    } program = {0};
    count limbs = kind == SOLVE_EXTENDED ? 2 : 1, columns = AGAINST + width;
    real *V = malloc((rows * columns + 1) * sizeof(real)), *Y = malloc((rows * width + 1) * sizeof(real));
    double *C = program.numbers, *R = C + AGAINST * width;
    for (count i = 0; i < AGAINST * width; i++) C[i] = draw(4);
    /* The reciprocal of 3 is inexact, which only the extended solve can hide. */
    for (count i = 0; i < width; i++)
        for (count j = i; j < width; j++) R[limbs * (i * width + j)] = i < j ? draw(1) : kind == SOLVE ? 4 : 3;
    for (count i = 0; i < rows * AGAINST; i++) V[i] = draw(4);
    for (count i = 0; i < rows * width; i++) Y[i] = draw(4) | 1;
    for (count j = 0; j < width; j++) {
        for (count i = 0; i < rows; i++) {
            double x = 0;
            for (count k = 0; k < AGAINST; k++) x += V[k * rows + i] * C[k * width + j];
            for (count k = 0; k <= j; k++) x += Y[k * rows + i] * R[limbs * (k * width + j)];
            V[(AGAINST + j) * rows + i] = x;
        }
    }
    program.header = (Header){V, rows, rows, 1, {0, 0}, {0, 0}, 0, 1};
    program.update = (Update){kind, {AGAINST, columns}, {0, AGAINST}, {0, 0}};
    sweep((const char *)&program, 1, NULL);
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

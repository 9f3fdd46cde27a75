/* Loops around the QD library's scalar functions. They arrive as pointers at run time, so building needs no QD. */
#include <stdint.h>

#include "double_double.h"

typedef void (*Binary)(const double *a, const double *b, double *result);

static Binary qd_add;

EXPORT void map_binary(Binary operation, const dd *a, const dd *b, dd *result, int64_t length) {
    for (int64_t i = 0; i < length; i++) operation(&a[i].hi, &b[i].hi, &result[i].hi);
}

EXPORT void set_qd_add(Binary add) { qd_add = add; }

/* An MPI_User_function. Ordering the operands makes the sum symmetric however QD was configured. */
EXPORT void add_with_qd(const dd *in, dd *inout, const int *length, const void *datatype) {
    (void)datatype;
    for (int i = 0; i < *length; i++) {
        dd a = in[i], b = inout[i];
        int ordered = a.hi < b.hi || (a.hi == b.hi && a.lo <= b.lo);
        qd_add(ordered ? &a.hi : &b.hi, ordered ? &b.hi : &a.hi, &inout[i].hi);
    }
}

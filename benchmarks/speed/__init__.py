"""Speed against SLEPc, PETSc, BLAS and LAPACK. Start it with `make bench`."""

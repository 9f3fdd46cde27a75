/* A PETSc program that knows nothing of Python. It solves a tridiagonal system, and watches its iterates. */
#include <petscksp.h>

static PetscErrorCode watch(KSP ksp, PetscInt iteration, PetscReal estimate, void *size) {
    Vec iterate;
    (void)iteration, (void)estimate;
    PetscCall(KSPBuildSolution(ksp, NULL, &iterate));
    return VecNorm(iterate, NORM_2, size);
}

int main(int argc, char **argv) {
    const PetscInt n = 200;
    PetscInt first, end, iterations, restart;
    PetscReal watched, size;
    Mat A;
    Vec x, b;
    KSP ksp;
    KSPType type;

    PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
    PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, n, n, 3, NULL, 2, NULL, &A));
    PetscCall(MatGetOwnershipRange(A, &first, &end));
    for (PetscInt i = first; i < end; i++)
        PetscCall(MatSetValues(A, 1, &i, 3, (PetscInt[]){i - 1, i, (i + 1) % n}, (PetscScalar[]){-2, 3.2, -1}, INSERT_VALUES));
    PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
    PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
    PetscCall(MatCreateVecs(A, &x, &b));
    PetscCall(VecSet(b, 1));

    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSetFromOptions(ksp));
    PetscCall(KSPGMRESSetRestart(ksp, 10));
    PetscCall(KSPMonitorSet(ksp, watch, &watched, NULL));
    PetscCall(KSPSolve(ksp, b, x));

    PetscCall(KSPGetType(ksp, &type));
    PetscCall(KSPGetIterationNumber(ksp, &iterations));
    PetscCall(KSPGMRESGetRestart(ksp, &restart));
    PetscCall(VecNorm(x, NORM_2, &size));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "solver: %s\niterations: %d\nrestart: %d\nsize: %.9e\nwatched: %.9e\n", type,
                          (int)iterations, (int)restart, size, watched));
    PetscCall(KSPDestroy(&ksp));
    PetscCall(MatDestroy(&A));
    PetscCall(VecDestroy(&x));
    PetscCall(VecDestroy(&b));
    return PetscFinalize();
}

"""Plain NumPy twins of the C routines, written from the mathematics so that they can be read as specifications.

A twin has the name of its routine. It returns what the routine writes into its arguments, and imports nothing from
bgs_mpi. The routines of the panel have their twins in the package, as the backend "numpy". test_exports.py says which
twin or test answers for each routine.
"""

"""What goes with a sparse product. The product itself is compared with SciPy's."""

import numpy as np


def shift_product(product, x, shift, previous, weight, scale):
    """scale · (A x − shift · x − weight · previous), given A x. It is the next vector of a Newton basis."""
    return scale * (product - shift * x - (0 if previous is None else weight * previous))


def pack_rows(chosen, X):
    """The chosen rows of X, one after another, as they are sent to another rank."""
    return X[chosen].ravel()


def number_columns(columns):
    """The distinct columns in the order of their first appearance, and the place of each column in that list."""
    distinct = list(dict.fromkeys(columns.tolist()))
    return np.array(distinct), np.array([distinct.index(column) for column in columns])

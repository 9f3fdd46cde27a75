"""pandas frames as input."""

import numpy as np
import pandas as pd
import pytest

import bgs_mpi as bgs

NUMBERS = np.array([[0.5, 1, 3], [1.5, 0, 1], [4.0, 1, 4], [2.5, 0, 1]])


@pytest.mark.parametrize(
    ("dtypes", "working"),
    [
        (["float64", "bool", "int64"], np.float64),
        (["Float64", "boolean", "Int32"], np.float64),
        (["float32", "bool", "int8"], np.float32),
        (["complex128", "bool", "int8"], np.complex128),
    ],
)
def test_a_frame_gives_the_numbers_that_it_holds(dtypes, working):
    frame = pd.DataFrame(NUMBERS).astype(dict(enumerate(dtypes)))
    R = bgs.qr(frame).R
    assert R.dtype == working
    np.testing.assert_array_equal(R, bgs.qr(NUMBERS.astype(working)).R)
    np.testing.assert_allclose(bgs.lstsq(frame, frame[1]).x, [0, 1, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("column", "words"),
    [(["1", "2"], "column 'odd' has dtype"), (pd.array([True, None]), "column 1 holds NaN")],
)
def test_text_and_missing_values_are_refused(column, words):
    with pytest.raises(bgs.InputError, match=words):
        bgs.qr(pd.DataFrame({"x": [1.0, 2.0], "odd": column}))

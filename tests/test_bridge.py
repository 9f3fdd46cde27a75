"""Python objects reach C functions as the letters say."""

import ctypes

import numpy as np
import pytest

from bgs_mpi.kernels.libraries import function

LIBC = ctypes.CDLL(None)


def received(letter, value, words):
    out = np.zeros(words, np.int64)
    function(LIBC, "memcpy", f"p{letter}n")(out, value, out.nbytes)
    return out.tolist()


def test_arrays_ranges_and_numbers():
    view = np.zeros((9, 7, 2), np.float32)[1::2, ::-3]
    assert received("a", view, 5) == [view.ctypes.data, 4, 3, *view.strides[:2]]
    assert received("a", view[:, 0, 0], 5)[1:4] == [4, 1, view.strides[0]]
    assert received("a", None, 5) == [0] * 5
    assert received("r", range(-1, 2**40), 2) == [-1, 2**40]
    assert received("d", 1.5, 1) == [np.float64(1.5).view(np.int64)]
    assert function(LIBC, "llabs", "n", returns="n")(-(2**50)) == 2**50


@pytest.mark.parametrize(("letter", "value"), [("a", [1.0]), ("r", 3), ("d", "1"), ("p", b"bytes"), ("n", 1.5)])
def test_a_wrong_type_is_refused(letter, value):
    with pytest.raises(TypeError, match="argument 1"):
        received(letter, value, 1)

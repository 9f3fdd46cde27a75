"""Entrywise double-double arithmetic by the QD library of Hida, Li and Bailey: the check on our own."""

import ctypes
import os

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.kernels.libraries import function, function_address, load


def qd_library() -> str | None:
    """The name under which QD can be loaded, or None. BGS_MPI_QD gives its path."""
    given = os.environ.get("BGS_MPI_QD")
    for name in [given] if given else ["libqd.so.0", "libqd.so", "libqd.dylib"]:
        try:
            if hasattr(ctypes.CDLL(name), "c_dd_add"):
                return name
        except OSError:
            continue
    return None


class QDScalars:
    def __init__(self) -> None:
        name = qd_library()
        if name is None:
            raise InputError(
                'backend="qd" needs the QD library, which was not found. Install it with `apt-get install libqd-dev` '
                "(Debian, Ubuntu) or `dnf install qd` (Fedora), or set BGS_MPI_QD to the path of libqd. "
                "The package called qd on PyPI is something else"
            )
        self._qd, common = ctypes.CDLL(name), load("common")
        self._map_binary = function(common, "map_binary", "ppppn")
        self._sqrt = function(self._qd, "c_dd_sqrt", "pp")
        self._binary = {name: function_address(self._qd, f"c_dd_{name}") for name in ("add", "mul", "div")}
        function(common, "set_qd_add", "p")(self._binary["add"])
        self.adder = function_address(common, "add_with_qd")

    def _map(self, name: str, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = map(np.ascontiguousarray, np.broadcast_arrays(a, b))
        result = np.empty(a.shape)
        self._map_binary(self._binary[name], a, b, result, result.size // 2)
        return result

    def add(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._map("add", a, b)

    def multiply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._map("mul", a, b)

    def divide(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._map("div", a, b)

    def sqrt(self, a: np.ndarray) -> np.ndarray:
        root = np.empty(2)
        self._sqrt(a.copy(), root)
        return root

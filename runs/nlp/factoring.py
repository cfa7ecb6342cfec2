"""Sparse factorization by MUMPS, from the copy that comes with IPOPT in the casadi wheel.

SciPy's SuperLU cannot keep an ordering from one matrix to the next, gives no inertia, and took
about five times as long on the matrices of the shipped models.
"""

from __future__ import annotations

import ctypes as c
import re
import weakref
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...discretizations.arrays import Array
from ..concurrency import exclusive

_START, _END, _ANALYSE, _FACTOR, _SOLVE = -1, -2, 1, 2, 3  # values of JOB
_NO_MPI = -987654  # the communicator that the sequential library expects
_ICNTL = {
    **dict.fromkeys((1, 2, 3, 4), 0),  # print nothing
    6: 0,  # no matching, which would tie the ordering to the first matrix's values
    7: 6,  # minimum degree that sets dense rows aside, such as those of a free final time
    8: 0,  # the caller scales
    12: 1,
    13: 1,  # count the negative pivots of the last front too
    14: 100,  # percent of extra room, for pivots that have to wait
}
Ordering = Literal["degree", "fill", "paired"]
_ORDERINGS: dict[Ordering, dict[int, int]] = {
    "degree": {},
    "fill": {7: 2},  # minimum fill, which halves the work on a few large dense blocks
    "paired": {6: 5, 12: 2},  # match large entries, and order them as 2 x 2 pivots
}
# Against its column. IPOPT's 1e-6 is hardly quicker, and its solutions have three digits fewer.
_PIVOT_THRESHOLD = 1e-3
_STRICT_THRESHOLD = 1e-2  # for about two more digits
# In a stiff model so many pivots can wait that the factors become dense. Each time that they
# outgrow their room, smaller pivots are accepted.
_THRESHOLD_CUT, _LEAST_THRESHOLD = 100, 1e-9
_SINGULAR, _OUT_OF_ROOM, _OUT_OF_MEMORY = (-6, -10), (-8, -9), (-5, -7, -13)  # values of INFOG(1)
_TAIL_BYTES = 16384  # several times what the structure holds from its first string onward
_abandoned: list[Any] = []  # the collector may run in any thread, so it only lists what to free


class SingularMatrix(ArithmeticError):
    """The matrix is singular to rounding, or holds something that is not a finite number."""


@cache
def _library() -> tuple[Any, Any]:
    """The entry point and its structure, whose fields differ between releases of MUMPS."""
    import casadi

    folder = Path(casadi.__file__).parent
    header = folder / "include" / "coin-or" / "mumps" / "dmumps_c.h"
    # The names by which IPOPT loads it: a second copy in one process is not safe.
    names = ("libcoinmumps.so.?", "libcoinmumps.?.dylib", "libcoinmumps-?.dll")
    path = next((path for name in names for path in folder.glob(name)), None)
    if path is None or not header.exists() or not casadi.has_nlpsol("ipopt"):
        raise OSError(f"No MUMPS library in {folder}. Install casadi from its wheel, with pip.")
    text = re.sub(r"/\*.*?\*/", "", header.read_text(), flags=re.DOTALL)
    body = text.split("typedef struct {")[1].split("char ")[0]
    kinds: dict[str, Any] = {"MUMPS_INT": c.c_int, "MUMPS_INT8": c.c_int64}
    kinds |= dict.fromkeys(("DMUMPS_REAL", "DMUMPS_COMPLEX"), c.c_double)
    fields = [
        (name, c.c_void_p if pointer else kinds[kind] * int(count) if count else kinds[kind])
        for kind, declared in re.findall(r"(\w+)\s+([^;]+);", body)
        for pointer, name, count in re.findall(r"(\*?)(\w+)(?:\[(\d+)\])?", declared)
    ]
    tail = "tail", c.c_char * _TAIL_BYTES
    run = c.CDLL(str(path)).dmumps_c
    run.restype, run.argtypes = None, [c.c_void_p]
    return run, type("Instance", (c.Structure,), {"_fields_": [*fields, tail]})


def _run(instance: Any, job: int) -> int:
    with exclusive():  # MUMPS has global state, which it shares with IPOPT
        instance.job = job
        _library()[0](c.addressof(instance))
    return int(instance.infog[0])


class Factors:
    """The factors of one square matrix after another, all with one pattern and one ordering.

    Entries at the same position add. Of a symmetric matrix, give each pair of entries once.
    The ordering "paired" is fitted to the first matrix's values, and suits only ones like it.
    """

    def __init__(
        self,
        size: int,
        rows: Array,
        columns: Array,
        symmetric: bool = True,
        ordering: Ordering = "degree",
    ) -> None:
        with exclusive():
            while _abandoned:
                _run(_abandoned.pop(), _END)
        self._instance = own = _library()[1](sym=2 * symmetric, par=1, comm_fortran=_NO_MPI)
        _run(own, _START)
        weakref.finalize(self, _abandoned.append, own)
        for number, setting in (_ICNTL | _ORDERINGS[ordering]).items():
            own.icntl[number - 1] = setting
        own.cntl[0] = _PIVOT_THRESHOLD
        self._positions = np.array([rows, columns], dtype=np.intc) + 1
        self._values, self._ordered = np.empty(len(rows)), False
        own.n, own.lrhs, own.nnz, own.a = size, size, len(rows), self._values.ctypes.data
        own.irn, own.jcn = (part.ctypes.data for part in self._positions)

    def _checked(self, job: int) -> None:
        own = self._instance
        while (code := _run(own, job)) in _OUT_OF_ROOM:
            own.icntl[14 - 1] *= 2
            own.cntl[0] = max(own.cntl[0] / _THRESHOLD_CUT, _LEAST_THRESHOLD)
        if code in _SINGULAR:
            raise SingularMatrix
        if code < 0:
            kind = MemoryError if code in _OUT_OF_MEMORY else RuntimeError
            raise kind(f"MUMPS failed with code {code} on a matrix of order {self._instance.n}.")

    def pivot_more_strictly(self) -> bool:
        """Make later factors more accurate and slower. Returns whether they could be."""
        controls = self._instance.cntl
        if is_usual := bool(controls[0] == _PIVOT_THRESHOLD):
            controls[0] = _STRICT_THRESHOLD
        return is_usual

    def factor(self, values: Array) -> int:
        """Factor the matrix with these entries, or raise SingularMatrix.

        Returns the number of its negative eigenvalues, if it is symmetric.
        """
        if not np.isfinite(values).all():  # MUMPS can hang on NaN
            raise SingularMatrix
        self._values[:] = values
        if not self._ordered:
            self._checked(_ANALYSE)
            self._ordered = True
        self._checked(_FACTOR)
        return int(self._instance.infog[12 - 1])

    def solve(self, right: Array) -> Array:
        """The solution for a vector, or for each column of a matrix."""
        found = np.array(right, dtype=float, order="F")
        if found.size:
            self._instance.rhs, self._instance.nrhs = found.ctypes.data, found.size // len(found)
            self._checked(_SOLVE)
        return found

"""Numbers that hold one double for each of LANES bricks, and bare pointers to them.

Kernels written with these read like scalar code for one brick. A buffer of shape (rows, LANES)
compiles them to vector instructions on any processor, and one of shape (rows,) to scalar code.
`simd.py` generates that code. It needs numba's private parts, so it is imported only on first use.
"""

from __future__ import annotations

from types import ModuleType

from nfold_apps.core.runtime.jit import Intrinsic


def _simd() -> ModuleType:
    from nfold_apps.core.lp.ipm import simd

    return simd


# pointer(buffer, start) is indexed like the buffer from that row on, with no checks. The buffer
# must be contiguous, and aligned to a whole number. It may be a pointer itself.
pointer = Intrinsic("pointer", _simd)
# The same numbers lane by lane, how many lanes each has, and a zero of their kind.
doubles, width, zero = (Intrinsic(name, _simd) for name in ("doubles", "width", "zero"))
# prefetch(numbers, count) asks for them ahead of their use. Past the end is harmless.
prefetch = Intrinsic("prefetch", _simd)
# The sum over the lanes.
total = Intrinsic("total", _simd)
sqrt, larger, smaller = (Intrinsic(name, _simd) for name in ("sqrt", "larger", "smaller"))
# kept_if(value, test) is value where test > 0, and 0 elsewhere.
kept_if = Intrinsic("kept_if", _simd)

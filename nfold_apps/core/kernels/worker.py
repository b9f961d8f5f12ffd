"""A process that compiles the signatures on its standard input, and answers each with a line."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from nfold_apps.core.kernels import signatures
from nfold_apps.core.kernels.kernel import compiling

# The caller may be running HiGHS meanwhile, which must not be slowed.
_NICENESS = 10


def main() -> None:
    import numba
    from filelock import FileLock

    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    for line in sys.stdin:
        kernel, arguments = signatures.read(line)
        # Other processes may want the same kernel, and its index in the cache takes one writer.
        with FileLock(Path(kernel.dispatcher.stats.cache_path, f"{kernel.name}.lock")), compiling():
            kernel.dispatcher.compile(tuple(map(numba.typeof, arguments)))
        print("done", flush=True)


if __name__ == "__main__":
    main()

"""A process that compiles the signatures on its standard input, and answers each with a line."""

from __future__ import annotations

import os
import sys

from nfold_apps.core.runtime import jit_cache, signatures

# The caller may be running HiGHS meanwhile, which must not be slowed.
_NICENESS = 10


def main() -> None:
    from filelock import FileLock

    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    folder = jit_cache.folders().writable
    for line in sys.stdin:
        kernel, arguments = signatures.parse_signature(line)
        if folder is not None:
            # Where several processes want the same kernel, one compiles it and the others load it.
            with FileLock(folder / f"{kernel.name}.lock"):
                kernel.compile(arguments)
        if not kernel.is_stored(arguments):
            return
        print("done", flush=True)


if __name__ == "__main__":
    main()

"""Worker processes, each of which runs a module of this package and talks through pipes."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path
from typing import Any


def start_module(
    module: str, *, is_text: bool, is_low_priority: bool = False
) -> subprocess.Popen[Any]:
    """Raise OSError if there is no interpreter to start. Ctrl-C is for the caller alone."""
    # In a frozen program or an embedded Python, this is the host program, or None.
    name = Path(sys.executable or "").name.lower()
    if getattr(sys, "frozen", False) or "python" not in name:
        raise OSError("There is no interpreter to start")
    options: dict[str, Any] = {"process_group": 0}
    if sys.platform == "win32":
        # Windows has no os.nice, and would open a console for the child of a windowed program.
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        options = {
            "creationflags": flags | subprocess.BELOW_NORMAL_PRIORITY_CLASS * is_low_priority
        }
    # -O changes the bytecode, and so the kernels' fingerprints.
    return subprocess.Popen(
        [sys.executable, "-P", *["-O"] * sys.flags.optimize, "-m", module],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=is_text,
        **options,
    )

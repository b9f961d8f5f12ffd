"""Rewrite the list of kernels' signatures from what the tests use. `make signatures` runs this."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from nfold_apps.core.runtime import signatures

ROOT = Path(__file__).parent.parent
# What this one test uses gets a star.
DEFAULT_METHOD = "tests/core/runtime/test_compiling.py::test_the_default_method"


def used_by(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pytest", "-q", *arguments]
        subprocess.run(command, cwd=ROOT, env={**os.environ, "SIGNATURES": folder}, check=True)
        return {line for path in Path(folder).iterdir() for line in path.read_text().splitlines()}


if __name__ == "__main__":
    signatures.write(used_by("-n", "2"), used_by(DEFAULT_METHOD))

"""Short ways to write small inputs, and to hear what a call says."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd

from nfold_apps import InfeasibleError, InputError


def rows(columns, *data):
    return pd.DataFrame(data, columns=columns.split())


def hidden(audit):
    cells = audit.cells[audit.cells.verdict != "published"]
    return list(zip(cells.lower, cells.upper, cells.verdict, strict=True))


def said(call):
    """All that a call tells its user, by warning or by refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except (InputError, InfeasibleError) as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def python(code, **environment):
    """Run code in a new process, which must succeed."""
    root = Path(__file__).parents[2]
    paths = os.pathsep.join([str(root), str(root / "benchmarks")])
    settings = {name: str(value) for name, value in environment.items()}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env={**os.environ, "PYTHONPATH": paths, **settings},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done

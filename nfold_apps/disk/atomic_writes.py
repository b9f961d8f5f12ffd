"""Atomic writes: write a temporary file in the target's folder, then rename it.

An output is thus complete or absent. Beyond the usual method, we refuse to overwrite an input.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nfold_apps.disk.text import PathLike
from nfold_apps.errors import InputError


def check_target(path: PathLike, inputs: Iterable[PathLike]) -> None:
    """Refuse a path that has no folder, is not a regular file, or is one of `inputs`."""
    target = Path(path)
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}")
    if target.exists():
        if not target.is_file():
            raise InputError(f"Cannot write {target}: it is not a regular file")
        if any(Path(source).exists() and target.samefile(source) for source in inputs):
            raise InputError(f"Will not overwrite {target}: it is an input. Choose another name.")


@contextmanager
def replacing(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block raises nothing."""
    check_target(path, inputs)
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        temporary.touch()
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}") from error
    finally:
        if temporary.exists():
            temporary.unlink()

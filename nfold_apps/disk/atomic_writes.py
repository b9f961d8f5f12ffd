"""Output files are written whole or not at all, and never over an input."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nfold_apps.disk.text import PathLike
from nfold_apps.errors import InputError


def check_target(path: PathLike, inputs: Iterable[PathLike]) -> None:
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
    """Yield a draft's path; the draft takes the target's place only if all goes well."""
    check_target(path, inputs)
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.touch()
        if target.exists():
            draft.chmod(target.stat().st_mode)
        yield draft
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}") from error
    finally:
        if draft.exists():
            draft.unlink()

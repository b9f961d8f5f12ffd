"""Bytes on disk to text, whatever saved them."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
import warnings
from pathlib import Path

from nfold_apps.errors import InputError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ADVICE = "Save it as UTF-8, or name its encoding with --encoding or read_table(encoding=...)."


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}") from None


def read_text(path: PathLike, encoding: str | None = None) -> str:
    return decoded(read_bytes(path), Path(path).name, encoding)


def decoded(data: bytes, name: str, encoding: str | None) -> str:
    """Text with plain line ends. What the file itself marks wins over `encoding`."""
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    start = data[:400]
    if not marked and not encoding and start.count(0) > len(start) // 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        failure = f"{name}, line {line}: the text is not {error.encoding}. {_ADVICE}"
        if marked or encoding:
            raise InputError(failure) from None
        text = _as_western(data, name, line, failure)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{name} is not a text file. {_ADVICE}")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _as_western(data: bytes, name: str, line: int, failure: str) -> str:
    """Western text has accents between plain letters; other scripts make runs of high bytes."""
    mixed_with_utf8 = re.search(rb"[\xc2\xc3][\x80-\xbf]", data)
    if mixed_with_utf8 or re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        raise InputError(failure)
    text = data.decode("cp1252")
    warnings.warn(
        f"{name} is not UTF-8, so it was read as Windows-1252; line {line} reads "
        f"{text.split(chr(10))[line - 1].strip()[:60]!r}. If that is wrong: {_ADVICE}",
        stacklevel=2,
    )
    return text

"""File type identification by signature, as file(1) does it, and the unpacking of archives.

A file's name counts only for the few formats that have no signature, since exports are often
misnamed. A known format that we do not read is refused by its name, with a way through.
"""

from __future__ import annotations

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from pathlib import PurePosixPath
from typing import Any

from nfold_apps.errors import InputError
from nfold_apps.limits import require_at_most


@dataclass
class ArchiveSettings:
    """Bounds on unpacking, since a small archive can hold more than fits in memory."""

    max_bytes: int = 2_000_000_000
    # Archives within archives.
    max_depth: int = 3


SETTINGS = ArchiveSettings()


class Format(Enum):
    """The formats that we read, each with the words for it in a message."""

    TEXT = "text file"
    XLSX = "xlsx workbook"
    XLSB = "xlsb workbook"
    XLS = "xls workbook"
    ODS = "ods workbook"
    ZIP = "zip archive"
    GZIP = "gzip file"
    BZIP2 = "bzip2 file"
    XZ = "xz file"
    PARQUET = "Parquet file"
    STATA = "Stata file"
    SAS = "SAS file"
    XPORT = "SAS transport file"
    PX = "PC-Axis file"


_HEAD_BYTES = 4_096
_ZIP_MAGIC = b"PK\x03\x04"
_OLE_MAGIC = b"\xd0\xcf\x11\xe0"
_SIGNATURES = {
    rb"PAR1": Format.PARQUET,
    rb"\x1f\x8b": Format.GZIP,
    rb"BZh[1-9]1AY&SY": Format.BZIP2,
    rb"\xfd7zXZ\0": Format.XZ,
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0": Format.STATA,
    rb"\0{12}\xc2\xea\x81\x60": Format.SAS,
    rb"HEADER RECORD\*{7}LIB": Format.XPORT,
    rb'(\xef\xbb\xbf)?\s*(CHARSET|AXIS-VERSION|MATRIX|SUBJECT-AREA)\s*=\s*"': Format.PX,
}
DECOMPRESSORS: dict[Format, Callable[[io.BytesIO], Any]] = {
    Format.GZIP: gzip.open,
    Format.BZIP2: bz2.open,
    Format.XZ: lzma.open,
}

_COPY = "Copy the table into a spreadsheet, and save that as xlsx or CSV."
_EXPORT = "Export the table as xlsx or CSV."
_DOWNLOAD = "Download the table as CSV, which such services offer too."
_UNPACK = "Unpack it, and pass the table's file."
_MARKUP = rb"(?is)(\xef\xbb\xbf)?\s*(?=<[?!a-z])"
# How a format starts, its name, and the way through. The first match counts.
_REFUSED_SIGNATURES = (
    (rb"%PDF-", "a PDF document", _COPY),
    (rb"\{\\rtf", "an RTF document", _COPY),
    (rb"\$FL[23]@|(?s:.{0,240})SPSS PORT FILE", "an SPSS file", "Save it as CSV or for Stata."),
    (rb"RD[ABX][23]\n|X\n\0\0\0[\2\3]", "an R data file", "In R, save it with write.csv()."),
    (rb"(ARROW1|FEA1)\0", "an Arrow (Feather) file", "Pass pandas.read_feather() of it."),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"\0\x01\0\0Standard (Jet|ACE)", "an Access database", _EXPORT),
    (rb"\x89HDF|CDF[\1\2]", "an HDF5 or NetCDF file", _EXPORT),
    (rb"\x80[\2-\5]", "a Python pickle", "Pass the DataFrame itself, or save it as Parquet."),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "an image", _COPY),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard file", _UNPACK),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (_MARKUP + rb".*xmlns[^>]*sdmx", "an SDMX-ML message", _DOWNLOAD),
    (_MARKUP + rb".*<(!doctype html|html[\s>]|table[^>]*>\s*<)", "an HTML page", _COPY),
    (_MARKUP + rb".*(office:spreadsheet|opendocument)", "a spreadsheet in flat XML", _EXPORT),
    (_MARKUP + rb"<\?xml", "an XML document", _EXPORT),
)
# A member that tells a zipped document's format.
_REFUSED_PACKAGES = (
    ("word/document.xml", "a Word document", _COPY),
    ("ppt/presentation.xml", "a PowerPoint presentation", _COPY),
    ("Index/Document.iwa", "an Apple Numbers or Pages document", _EXPORT),
)
# A stream that tells a compound file's format.
_REFUSED_STREAMS = (
    ("EncryptedPackage", "an encrypted Office file", "Save it without a password."),
    ("WordDocument", "a Word document", _COPY),
    ("PowerPoint Document", "a PowerPoint presentation", _COPY),
)


def identify(data: bytes, name: str) -> Format:
    """The format of a file that we read. Any other known format raises InputError."""
    head = data[:_HEAD_BYTES]
    suffix = PurePosixPath(name).suffix.lower()
    if head.startswith(_ZIP_MAGIC):
        return _identify_package(data, name, suffix)
    if head.startswith(_OLE_MAGIC):
        for stream, what, advice in _REFUSED_STREAMS:
            if stream.encode("utf-16-le") in data and suffix != ".xls":
                raise _refusal(name, what, advice)
        return Format.XLS
    for signature, found in _SIGNATURES.items():
        if re.match(signature, head):
            return found
    for signature, what, advice in _REFUSED_SIGNATURES:
        if re.match(signature, head):
            raise _refusal(name, what, advice)
    if suffix == ".dbf" and b"\0" in head:
        raise _refusal(name, "a dBase file", _EXPORT)
    _refuse_json(data, name)
    return Format.PX if suffix == ".px" else Format.TEXT


def _identify_package(data: bytes, name: str, suffix: str) -> Format:
    expected = {".zip": Format.ZIP, ".ods": Format.ODS, ".xlsb": Format.XLSB}
    with (
        as_input_error(name, expected.get(suffix, Format.XLSX)),
        zipfile.ZipFile(io.BytesIO(data)) as package,
    ):
        members = package.namelist()
        media_type = package.read("mimetype") if "mimetype" in members else b""
        _require_bytes(sum(member.file_size for member in package.infolist()), name)
    for member, what, advice in _REFUSED_PACKAGES:
        if member in members:
            raise _refusal(name, what, advice)
    if "content.xml" in members:
        if media_type and b"spreadsheet" not in media_type:
            raise _refusal(name, "an OpenDocument text or presentation", _COPY)
        return Format.ODS
    if "xl/workbook.bin" in members:
        return Format.XLSB
    return Format.XLSX if "[Content_Types].xml" in members else Format.ZIP


def _refuse_json(data: bytes, name: str) -> None:
    if not re.match(rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])', data):
        return
    try:
        # The first value alone is parsed, so that JSON Lines count too.
        json.JSONDecoder().raw_decode(data.decode("utf-8-sig", "replace").lstrip())
    except (ValueError, RecursionError):
        return
    if b'"dataSets"' in data:
        raise _refusal(name, "an SDMX-JSON message", _DOWNLOAD)
    if b'"dimension"' in data and b'"value"' in data:
        raise _refusal(name, "a JSON-stat data set", _DOWNLOAD)
    raise _refusal(name, "a JSON file", "Save its records as CSV, or pass them as a DataFrame.")


def _refusal(name: str, what: str, advice: str) -> InputError:
    return InputError(f"{name} is {what}, which is not read. {advice}")


@contextmanager
def as_input_error(name: str, kind: Format) -> Iterator[None]:
    """Turn a library's failure into InputError. They have no common error for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except BaseException as error:
        # A panic in a Rust library is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        hint = ". If it has a password, save it without one." if kind is Format.XLS else ""
        raise InputError(f"{name} is not a readable {kind.value}: {error}{hint}") from None


def decompressed(data: bytes, name: str, kind: Format) -> bytes:
    unpacked = bytearray()
    with as_input_error(name, kind), DECOMPRESSORS[kind](io.BytesIO(data)) as stream:
        while block := stream.read(1 << 24):
            unpacked += block
            _require_bytes(len(unpacked), name)
    return bytes(unpacked)


def zip_members(data: bytes, name: str) -> dict[str, bytes]:
    """An archive's files, but for those that a desktop adds by itself."""
    with as_input_error(name, Format.ZIP), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {
            member.filename: archive.read(member)
            for member in archive.infolist()
            if member.file_size
            and not re.search(r"(^|/)(__MACOSX/|\.DS_Store$|Thumbs\.db$|~\$)", member.filename)
        }


def _require_bytes(count: int, name: str) -> None:
    require_at_most(count, SETTINGS.max_bytes, f"Unpacked bytes in {name}", "Split the file.")

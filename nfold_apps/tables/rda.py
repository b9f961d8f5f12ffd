"""The .rda file in which tau-Argus describes a table that has no header.

A line that starts with a name declares the next column, with its codes for "unknown". Lines of
<KEYWORD>s describe that column or the whole file. This follows tau-Argus's Metadata.java.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from nfold_apps.disk.text import read_bytes, read_text
from nfold_apps.errors import InputError

_TOKEN = re.compile(r'"([^"]*)"|(\S+)')
_FACTOR_KEYWORDS = ("RECODEABLE", "RECODABLE")
# These qualify a numeric column as an aid to protection, not as the table's figure.
_AUXILIARY_KEYWORDS = ("SHADOW", "COSTVAR", "COST", "LOWERPL", "UPPERPL", "MAXSCORE", "FREQUENCY")


@dataclass(frozen=True)
class ArgusVariable:
    """A column. `keywords` maps each of its <KEYWORD>s to the values that follow that."""

    name: str
    unknown_codes: tuple[str, ...]
    keywords: dict[str, list[str]]

    def value(self, keyword: str) -> str | None:
        return next(iter(self.keywords.get(keyword, ())), None)

    def has(self, *keywords: str) -> bool:
        return any(keyword in self.keywords for keyword in keywords)


@dataclass(frozen=True)
class ArgusMetadata:
    """What an .rda file declares. `unsafe_status` is the code that marks a sensitive cell."""

    path: Path
    separator: str
    unsafe_status: str
    variables: tuple[ArgusVariable, ...]

    def having(self, *keywords: str) -> list[ArgusVariable]:
        return [variable for variable in self.variables if variable.has(*keywords)]

    @property
    def factors(self) -> list[ArgusVariable]:
        return self.having(*_FACTOR_KEYWORDS)

    @property
    def figures(self) -> list[ArgusVariable]:
        """The columns that could be the table's figure."""
        responses = [
            v for v in self.having("NUMERIC") if not v.has(*_FACTOR_KEYWORDS, *_AUXILIARY_KEYWORDS)
        ]
        return responses or self.having("FREQUENCY")


def metadata_beside(table: Path) -> ArgusMetadata | None:
    """The .rda file that goes by a .tab file's name, unless it is one of R's data files."""
    if table.suffix.lower() != ".tab":
        return None
    # sdcTable writes tabdata_KEY.tab and metadata_KEY.rda.
    stems = (table.stem, re.sub(r"^tabdata_", "metadata_", table.stem))
    for path in (table.with_name(stem + suffix) for stem in stems for suffix in (".rda", ".RDA")):
        if path.is_file() and b"<RECOD" in read_bytes(path).upper():
            return _parse_rda(path)
    return None


def _parse_rda(path: Path) -> ArgusMetadata:
    settings = {"SEPARATOR": ";", "UNSAFE": "U", "SAFE": "S", "PROTECT": "P"}
    variables: list[ArgusVariable] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        tokens = [quoted or bare for quoted, bare in _TOKEN.findall(line)]
        if not tokens or tokens[0].startswith("//"):
            continue
        if not tokens[0].startswith("<"):
            variables.append(
                ArgusVariable(tokens[0], tuple(code.strip() for code in tokens[1:]), {})
            )
        elif (keyword := tokens[0].strip("<>").upper()) in settings and len(tokens) > 1:
            settings[keyword] = tokens[1]
        elif not variables:
            raise InputError(f"{path.name}, line {number}: {tokens[0]} comes before any variable")
        else:
            values: list[str] = []
            for token in tokens:
                if re.fullmatch(r"<\w+>", token):
                    values = variables[-1].keywords[token[1:-1].upper()] = []
                else:
                    values.append(token)
    return ArgusMetadata(
        path.resolve(), settings["SEPARATOR"], settings["UNSAFE"], tuple(variables)
    )

"""What a command prints, and its exit code."""

from __future__ import annotations

import errno
import io
import json
import math
import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

DONE = 0
# The verdict is "infeasible", "unbounded" or "exposed".
NEGATIVE = 1
# argparse exits with this code too.
BAD_INPUT = 2
# A limit came before the verdict.
UNDECIDED = 3
# 128 + SIGINT, as shells report it.
INTERRUPTED = 130
# EX_SOFTWARE of sysexits.h. Python's code for an uncaught error is 1, which here is a verdict.
CRASHED = 70

_FLAGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"""columns=\{["'](\w+)["']: None\}""": r"--column \1=",
    r"""columns=\{["'](\w+)["']: (["'].*?["'])\}""": r"--column \1=\2",
    r"""columns=\{(["'].*?["']): (["'].*?["'])\}""": r"--column \1=\2",
    r"""total=\{(["'][^:]*["']): None\}""": r"--no-total-in \1",
    r"""(total|flag)s?=\{(["'].*?["']): (["'].*?["']|[\d.]+)\}""": r"--\1 \2=\3",
    r"""marks=\{(["'].*?["']): (0|\(.*?\))\}""": r"--mark=\1=\2",
    r"\b(suppressed|absent)=(?=\()": r"--\1 ",
    r"(--(?:suppressed |absent |mark=.*?=))\((\d+), None\)": r"\1\2+",
    r"(--(?:suppressed |absent |mark=.*?=))\((\d+), (\d+)\)": r"\1\2-\3",
    r'\b(absent|rounding)="(\w+)"': r"--\1 \2",
    r"(?<=rounded_to=)\[(.*?)\]": lambda found: found[1].replace(" ", "").lower(),
    r"rounded_to=(?=\w)": "--rounded-to ",
    r"rounded_to=": "--rounded-to",
    r"\b(factors|total|suppressed|marks|flags)=(?=[,. ]|$)": r"--\1",
    r"hierarchies=(?=[,. ]|$)": "--hierarchy",
    r" or hierarchies=\{factor: file\}": "",
    r"integer=False": "--amounts",
    r"negative=True": "--negative",
    r"read it with privacy\.from_crosstab": "pass --crosstab",
    r"needs table=": "needs --table",
    r"limit= in core": "--limit of the solve command",
    r'method="(\w+)"': r"--method \1",
    r"\b(limit|degree)=(?=[, ])": r"--\1",
    r" or read_table\(\w+=\.\.\.\)": "",
    r", so this error's \.plan is None": "",
    r"Pass nearest=": "Pass --nearest",
    r'discounts="(\w+)"': r"--discounts \1",
    r"max_open=?(?=\d)": "--max-open ",
    r"\bmax_open\b": "--max-open",
    r"name it in hubs=, or pass hubs=True": "pass --hubs",
    r"\b(sites|lanes|commodities)=(?=[,. ]|$)": r"--\1",
    r"count=None": "--records",
    r'zeros="hide"': "--zeros hide",
    r"\bp_percent=": "--p-percent",
    r"\b(threshold|dominance|sensitive|value|contributor)=(?=[,. ]|$)": r"--\1",
    r"\b(count|publish|hide|cost)=(?=[,. ]|$)": r"--\1",
}


@dataclass(frozen=True)
class Answer:
    """A command's exit code, and what it prints.

    Standard output gets `fields` under --json, and else `text`. Standard error gets `complaint`.
    """

    code: int
    fields: dict[str, Any]
    text: str
    complaint: str = ""


def with_flags(message: str) -> str:
    """The library's advice names its arguments; here they are flags."""
    for argument, flag in _FLAGS.items():
        message = re.sub(argument, flag, message)
    return message


def show(answer: Answer, as_json: bool) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if answer.complaint:
        print(answer.complaint, file=sys.stderr, flush=True)
    # JSON has no infinity, so "no limit" is null.
    fields = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in answer.fields.items()
    }
    try:
        if text := json.dumps(fields) if as_json else answer.text:
            print(text, flush=True)
    except OSError as error:
        # Else Python would try again as it exits, and change the exit code.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # A reader such as `head` may stop early. Windows reports that as an invalid argument.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise

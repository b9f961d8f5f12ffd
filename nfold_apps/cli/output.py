"""What a command prints, and its exit code."""

from __future__ import annotations

import errno
import io
import json
import math
import os
import sys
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


@dataclass(frozen=True)
class Answer:
    """A command's exit code, and what it prints.

    Standard output gets `fields` under --json, and else `text`. Standard error gets `complaint`.
    """

    code: int
    fields: dict[str, Any]
    text: str
    complaint: str = ""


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

"""The nfold-apps command."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from nfold_apps.cli.arguments import parser
from nfold_apps.cli.output import (
    BAD_INPUT,
    INTERRUPTED,
    NEGATIVE,
    UNDECIDED,
    Answer,
    show,
    with_flags,
)
from nfold_apps.errors import InfeasibleError, InputError


def main(argv: Sequence[str] | None = None) -> int:
    options = parser().parse_args(argv)
    try:
        from nfold_apps.cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {with_flags(str(message))}", file=sys.stderr
            )
            answer = commands.run(options)
    except InputError as error:
        answer = _failure(BAD_INPUT, "error", f"error: {error}")
    except InfeasibleError as error:
        answer = _failure(NEGATIVE, "infeasible", str(error))
    except TimeoutError as error:
        answer = _failure(UNDECIDED, "undecided", str(error))
    except MemoryError:
        answer = _failure(BAD_INPUT, "error", "error: this input needs more memory than there is")
    except KeyboardInterrupt:
        answer = _failure(INTERRUPTED, "interrupted", "Interrupted.")
    show(answer, options.json)
    return answer.code


def _failure(code: int, status: str, message: str) -> Answer:
    message = with_flags(message)
    return Answer(code, {"status": status, "message": message}, "", message)

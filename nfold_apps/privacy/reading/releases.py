"""The entry point of reading: frames, files, arrays or a JJ problem become one Release."""

from __future__ import annotations

import os

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import option_names
from nfold_apps.privacy.reading.doubts import cells_in_no_sum
from nfold_apps.privacy.reading.frames import read_frames
from nfold_apps.privacy.reading.jj import is_jj, read_jj
from nfold_apps.privacy.reading.marginals import from_arrays
from nfold_apps.privacy.reading.options import ReleaseForm
from nfold_apps.privacy.release import Release
from nfold_apps.spelling import option
from nfold_apps.tables.wording import warn


def read_release(margins: object, form: ReleaseForm, name: str = "margins[{}]") -> Release:
    """Read a release, and warn of each doubt about that reading.

    `name` is the template by which messages call a frame, given its position.
    """
    parts = _parts_of(margins)
    if not any(map(is_jj, parts)):
        release = read_frames({name.format(k): part for k, part in enumerate(parts)}, form)
    elif len(parts) > 1 or set(form) - {"integer", "suppressed"}:
        raise InputError(
            "A JJ file states its own cells and relations. Give it alone, with no options on form "
            f"but {option('suppressed')} and {option_names.amounts()}."
        )
    else:
        release = read_jj(str(parts[0]), form.get("integer", True), form.get("suppressed"))
    account = release.account
    unconstrained = cells_in_no_sum(release)
    account.facts.append(f"Hidden cells that lie in no published sum: {unconstrained:,}.")
    if unconstrained:
        cells_lie = "cell lies" if unconstrained == 1 else "cells lie"
        account.doubts.append(
            f"{unconstrained:,} hidden {cells_lie} in no published sum, "
            "so nothing here can expose them. If a label is a total that was not recognised, name "
            f"it with {option('total')}. If totals are published elsewhere, add those tables."
        )
    for sentences in (account.facts, account.doubts):
        sentences[:] = dict.fromkeys(sentences)  # Drops repeats, and keeps the order.
    for doubt in account.doubts:
        warn(doubt)
    return release


def _parts_of(margins: object) -> list[object]:
    """The frames or paths that make up a release. Arrays are turned into frames."""
    if isinstance(margins, pd.DataFrame | pd.Series | str | os.PathLike):
        return [margins]
    if not isinstance(margins, list | tuple) or not margins:
        raise InputError("margins must be a list of frames, Series, paths or arrays, and not empty")
    if all(isinstance(margin, np.ndarray | np.generic | list) for margin in margins):
        return list(from_arrays(margins))
    return list(margins)

"""Rows in long form as a crosstab, with the labels in the order in which they first appear."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_CELLS, require_at_most
from nfold_apps.tables.wording import names_of, plain, shown


def grid(
    rows: pd.DataFrame, factors: Sequence[Hashable], text: pd.Series, across: object = None
) -> pd.DataFrame:
    """A frame with `text` in its body, the factors `across` on top, and the others down the side.

    `rows` has a column for each of the `factors`, and `text` an entry for each row. By default the
    last factor that varies goes across, unless it is the only one. A cell with no row is empty.
    """
    top = _across(rows, factors, across)
    side = [name for name in factors if name not in top]
    row_of, stub = _axis(rows, side, "")
    column_of, header = _axis(rows, top, text.name or "count")
    require_at_most(
        len(stub) * len(header), MOST_CELLS, "Cells in the crosstab", "Put other factors across."
    )
    body = np.full((len(stub), len(header)), "", object)
    body[row_of, column_of] = text.to_numpy(object)
    return pd.DataFrame(body, stub, header)


def _across(rows: pd.DataFrame, factors: Sequence[Hashable], across: object) -> list[Hashable]:
    if across is None:
        varying = [name for name in factors if rows[name].nunique(dropna=False) > 1]
        return varying[-1:] if len(varying) > 1 else []
    by_plain_name = {plain(name): name for name in factors}
    asked = list(across) if isinstance(across, list | tuple) else [across]
    for name in asked:
        if plain(name) not in by_plain_name:
            raise InputError(f"across names {shown(name)}, but the factors are {names_of(factors)}")
    return list(dict.fromkeys(by_plain_name[plain(name)] for name in asked))


def _axis(rows: pd.DataFrame, names: list[Hashable], lone_label: object) -> tuple[Array, pd.Index]:
    """Each row's position along one axis of the grid, and the labels of that axis."""
    if not names:
        return np.zeros(len(rows), np.intp), pd.Index([lone_label])
    codes = [pd.factorize(rows[name], use_na_sentinel=False)[0] for name in names]
    _, first, position = np.unique(
        np.column_stack(codes), axis=0, return_index=True, return_inverse=True
    )
    labels = rows[names].iloc[first]
    if len(names) > 1:
        return position.ravel(), pd.MultiIndex.from_frame(labels)
    return position.ravel(), pd.Index(labels.iloc[:, 0], tupleize_cols=False)

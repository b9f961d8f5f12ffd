"""transport.distances: a costs table from where the sites lie."""

from __future__ import annotations

from numbers import Integral, Real

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_COST_PIECES, require_at_most
from nfold_apps.tables.frames import Renames, check_renames
from nfold_apps.tables.vocabulary import NAMES_TOTAL, total_likeness
from nfold_apps.tables.wording import shown
from nfold_apps.transport.reading.forms import quantity_sheet
from nfold_apps.transport.reading.places import axes_of, coordinates
from nfold_apps.transport.reading.sheet import ROLES, Sheet

# The mean radius, as the International Union of Geodesy and Geophysics defines it.
_EARTH_KILOMETRES = 6371.0088


def distances(
    supply: object,
    demand: object,
    rate: float = 1,
    nearest: int | None = None,
    *,
    columns: Renames | None = None,
) -> pd.DataFrame:
    """Build a costs table from coordinates.

    Parameters
    ----------
    supply, demand : table
        As in `solve`, with ``lon`` and ``lat`` (great-circle kilometres), or ``x`` and ``y``
        (straight lines, in their unit).
    rate : float
        The cost of moving one unit over one unit of distance.
    nearest : int, optional
        Keep only so many of each consumer's shortest lanes.
    columns : dict, optional
        As in `solve`.

    Returns
    -------
    DataFrame
        ``supplier, consumer, unit_cost``. The costs are not rounded.
    """
    if isinstance(rate, bool) or not (isinstance(rate, Real) and 0 <= rate <= LARGEST_NUMBER):
        raise InputError(f"rate must be a number from 0 up, not {rate!r}")
    if nearest is not None and not (isinstance(nearest, Integral) and nearest >= 1):
        raise InputError(f"nearest must be a whole number from 1 up, not {nearest!r}")
    renames = check_renames(columns, ROLES)
    sheets = quantity_sheet(supply, "supply", renames), quantity_sheet(demand, "demand", renames)
    if (axes := axes_of(*sheets)) is None:
        raise InputError(
            "Distances need the columns lon and lat, or x and y, in both supply and demand. "
            'Rename them, or pass columns={"lon": "your name"}.'
        )
    (suppliers, depots), (consumers, sites) = map(
        _sites, sheets, ("supplier", "consumer"), 2 * [axes]
    )
    each = min(nearest or len(depots), len(depots))
    require_at_most(
        each * len(sites), MOST_COST_PIECES, "Lanes", "Pass nearest=, or a smaller one."
    )
    if each < len(depots):
        from scipy.spatial import KDTree

        chosen = np.sort(KDTree(depots).query(sites, list(range(1, each + 1)))[1], axis=1)
    else:
        chosen = np.broadcast_to(np.arange(each), (len(sites), each))
    squares = sum((a[chosen] - b[:, None]) ** 2 for a, b in zip(depots.T, sites.T, strict=True))
    lengths = np.sqrt(squares).ravel()
    if axes != ("x", "y"):
        lengths = 2 * _EARTH_KILOMETRES * np.arcsin(np.minimum(lengths / 2, 1))
    return pd.DataFrame(
        {
            "supplier": suppliers.take(chosen.ravel()),
            "consumer": consumers.repeat(each),
            "unit_cost": rate * lengths,
        }
    )


def _sites(sheet: Sheet, role: str, axes: tuple[str, str]) -> tuple[pd.Index, Array]:
    """Each site's label and place. Degrees become points on the unit sphere."""
    coded = sheet.coded(sheet.require(role), blanks=True)
    places = coordinates(sheet, axes, coded.codes, len(coded.labels) + 1)
    is_placed = np.asarray(~np.isnan(places).any(axis=1))
    is_total = np.append(total_likeness(coded.labels) == NAMES_TOTAL, True) & ~is_placed
    by_row = coordinates(sheet, axes, np.arange(len(sheet)), len(sheet))
    sheet.refuse((coded.codes < 0) & ~is_total[-1], sheet.require(role), "")
    for k, axis in enumerate(axes):
        column, own = sheet.require(axis), places[coded.codes, k]
        sheet.refuse(np.isnan(own) & ~is_total[coded.codes], column, "is blank")
        why = f"differs from the {shown(column)} in a later row of this {role}"
        sheet.refuse(np.abs(by_row[:, k] - own) > 0, column, why)
        if axes != ("x", "y"):
            limit = (360, 90)[k]
            sheet.refuse(
                np.abs(own) > limit, column, f"is not between -{limit} and {limit} degrees"
            )
    if not is_placed.any():
        raise InputError(f"{sheet.name} has no rows")
    labels, places = coded.labels[is_placed[:-1]], places[is_placed]
    if axes == ("x", "y"):
        return labels, places
    lon, lat = np.radians(places.T)
    return labels, np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )

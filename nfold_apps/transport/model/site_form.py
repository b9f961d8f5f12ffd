"""A network as a facility location problem: its MIP with every site open, and what each site owns.

The sites get no binaries here, since `core/mip/facility_location/` ties all that a site owns to its
opening. The lanes' decisions are relaxed there.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.facility_location.problem import (
    CLOSED,
    FREE,
    OPEN,
    Cover,
    FacilityLocation,
)
from nfold_apps.transport.model.convex_forms import with_open_sites
from nfold_apps.transport.model.flow_bounds import FlowBounds, capacity_covers, tight_bounds
from nfold_apps.transport.model.keys import marked
from nfold_apps.transport.model.mip_formulation import MipFormulation
from nfold_apps.transport.model.network import Network


def site_form(network: Network) -> tuple[FacilityLocation, MipFormulation]:
    """The problem, and the formulation whose variables it has."""
    sites, bounds = network.sites, tight_bounds(network)
    states = _site_states(network, bounds)
    mip = MipFormulation(with_open_sites(network, states != CLOSED))
    base, added = mip.assignment_form, mip.added_suppliers
    site_of_column = np.append(base.sites_of_columns(), added)
    problem = FacilityLocation(
        mip.program.constraints,
        mip.program.costs,
        site_of_column,
        np.append(base.sites_of_rows(), _sites_of_added_rows(mip, site_of_column)),
        is_slack=np.append(np.zeros(len(base.kinds), bool), added < 0),
        quantities=np.append(base.unit_quantities(), np.zeros(len(added))),
        fixed_costs=np.nan_to_num(sites.fixed_cost),
        states=states,
        covers=tuple(Cover(*cover) for cover in capacity_covers(network, bounds)),
        # The user's limit counts only the sites that may close, and this one counts all.
        max_open=int(min(sites.max_open + (~sites.may_close).sum(), len(states))),
    )
    return problem, mip


def _site_states(network: Network, bounds: FlowBounds) -> Array:
    sites, lanes = network.sites, network.lanes
    has_lane_minimum = marked(lanes.supplier[lanes.min_load > 0], len(network.suppliers))
    must_open = ~sites.may_close | has_lane_minimum
    must_close = (sites.min_load > bounds.site) | (bounds.site == 0)
    return np.where(must_open, OPEN, np.where(must_close, CLOSED, FREE)).astype(np.int8)


def _sites_of_added_rows(mip: MipFormulation, site_of_column: Array) -> Array:
    """A row is a site's if it has only that site's variables, and holds when those are 0."""
    constraints, base = mip.program.constraints, mip.assignment_form.constraints
    if not (count := constraints.row_count - base.row_count):
        return np.zeros(0, int)
    entries = constraints.matrix[base.row_count :].tocoo()
    site = site_of_column[entries.col]
    is_counted = (site >= 0) | (entries.col < len(base.lower))
    least, most = np.full(count, np.iinfo(int).max), np.full(count, -1)
    np.minimum.at(least, entries.row[is_counted], site[is_counted])
    np.maximum.at(most, entries.row[is_counted], site[is_counted])
    return np.where((least == most) & (constraints.rhs[base.row_count :] >= 0), most, -1)

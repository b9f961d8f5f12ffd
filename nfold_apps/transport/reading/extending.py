"""Add sizes, hubs, sites and lanes' terms to what the three main tables gave."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.labels import Known
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.reading.hubs import hub_codes, with_hub_rows
from nfold_apps.transport.reading.options import NetworkOptions
from nfold_apps.transport.reading.places import axes_of, coordinates
from nfold_apps.transport.reading.sheet import Sheet
from nfold_apps.transport.reading.side_tables import SideSheets, read_sites, read_sizes, read_terms
from nfold_apps.transport.reading.steps import in_steps


def extended(
    network: Network, options: NetworkOptions, side: SideSheets, from_file: bool
) -> Network:
    """`from_file` says whether any of the network's labels were read as text."""
    suppliers, consumers, commodities = (
        Known(labels, from_file)
        for labels in (network.suppliers, network.consumers, network.commodities)
    )
    kinds, lanes, size = len(network.commodities), network.lanes, network.size
    if (sizes := side.commodities) is not None:
        if not network.has_commodities:
            raise InputError("commodities= needs a commodity column in supply and demand")
        size = read_sizes(sizes, commodities, network.orders.commodity)
    codes = hub_codes(options.hubs, suppliers, consumers, (lanes.supplier, lanes.consumer))
    stocks, orders, hubs = with_hub_rows(network.stocks, network.orders, codes, kinds)
    network = replace(network, stocks=stocks, orders=orders, hubs=hubs)
    sites = network.sites
    if side.sites is not None:
        sites, stocks = read_sites(side, suppliers, commodities, stocks, size)
    if options.max_open is not None:
        if not sites.may_close.any():
            raise InputError(
                "max_open counts the sites that have a fixed_cost, and none has. Pass sites= with "
                "that column; a fixed_cost of 0 lets a site close for nothing."
            )
        sites = replace(sites, max_open=float(np.float64(options.max_open)))  # type: ignore[arg-type]
    terms = read_terms(side, suppliers, consumers, network) if side.lanes else None
    _place_sites(network.places, side.sites, suppliers, codes)
    network = replace(network, stocks=stocks, sites=sites, terms=terms)
    return network if sizes is None else in_steps(network, size)


def _place_sites(
    places: tuple[Array, Array, bool] | None, sheet: Sheet | None, suppliers: Known, hubs: Array
) -> None:
    """Fill in positions: from the table of sites, and for a hub from either of its roles."""
    if places is None:
        return
    depots, homes, in_degrees = places
    if sheet is not None and (axes := axes_of(sheet)) and (axes != ("x", "y")) == in_degrees:
        site = suppliers.places(sheet.coded(sheet.require("supplier"), blanks=True))
        given = coordinates(sheet, axes, site, len(depots) + 1)[:-1]
        np.copyto(depots, given, where=np.isnan(depots))
    depots[hubs[0]] = np.where(np.isnan(depots[hubs[0]]), homes[hubs[1]], depots[hubs[0]])
    homes[hubs[1]] = depots[hubs[0]]

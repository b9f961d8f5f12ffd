"""A plan as a networkx graph."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.transport.model.network import Network


def as_graph(network: Network, shipped: Array) -> Any:
    import networkx

    graph = networkx.DiGraph()
    sides = {"supplier": network.suppliers.tolist(), "consumer": network.consumers.tolist()}
    hubs = np.array(
        [
            network.stocks.supplier[network.hubs.stock],
            network.orders.consumer[network.hubs.order],
        ]
    )
    names = {sides["supplier"][i] for i in hubs[0]}
    if set(sides["supplier"]) & set(sides["consumer"]) - names:
        sides = {kind: [(kind, label) for label in labels] for kind, labels in sides.items()}
    for i, j in hubs.T:
        sides["consumer"][j] = sides["supplier"][i]
    for kind, nodes in (*sides.items(), ("hub", [sides["supplier"][i] for i in hubs[0]])):
        graph.add_nodes_from(nodes, kind=kind)
    lanes, routes, flows = network.lanes, network.routes, dict[int, dict[Hashable, int]]()
    used = np.flatnonzero(shipped)
    goods = network.commodities[network.orders.commodity[routes.order[used]]].tolist()
    for lane, good, units in zip(routes.lane[used], goods, shipped[used], strict=True):
        flows.setdefault(lane, {})[good] = int(units)
    costs, loads = (
        network.lane_costs(shipped),
        network.stated(network.loads(shipped)),
    )
    for lane in sorted(flows):
        graph.add_edge(
            sides["supplier"][lanes.supplier[lane]],
            sides["consumer"][lanes.consumer[lane]],
            load=loads[lane].item(),
            cost=float(costs[lane]),
            capacity=float(lanes.tariff.limit[lane] / network.steps),
            flows=flows[lane],
        )
    return graph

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
    suppliers, consumers = network.suppliers.tolist(), network.consumers.tolist()
    hubs_as_suppliers = network.stocks.supplier[network.hubs.stock]
    hubs_as_consumers = network.orders.consumer[network.hubs.order]
    hub_labels = {suppliers[supplier] for supplier in hubs_as_suppliers}
    if (set(suppliers) & set(consumers)) - hub_labels:
        # A supplier and a consumer share a label, but must be two nodes.
        suppliers = [("supplier", label) for label in suppliers]
        consumers = [("consumer", label) for label in consumers]
    for supplier, consumer in zip(hubs_as_suppliers, hubs_as_consumers, strict=True):
        consumers[consumer] = suppliers[supplier]
    graph.add_nodes_from(suppliers, kind="supplier")
    graph.add_nodes_from(consumers, kind="consumer")
    graph.add_nodes_from([suppliers[supplier] for supplier in hubs_as_suppliers], kind="hub")

    lanes, routes = network.lanes, network.routes
    used = np.flatnonzero(shipped)
    commodities = network.commodities[network.orders.commodity[routes.order[used]]].tolist()
    flows: dict[int, dict[Hashable, int]] = {}
    for lane, commodity, units in zip(routes.lane[used], commodities, shipped[used], strict=True):
        flows.setdefault(lane, {})[commodity] = int(units)
    costs = network.lane_costs(shipped)
    loads = network.stated(network.loads(shipped))
    for lane in sorted(flows):
        graph.add_edge(
            suppliers[lanes.supplier[lane]],
            consumers[lanes.consumer[lane]],
            load=loads[lane].item(),
            cost=float(costs[lane]),
            capacity=float(lanes.tariff.limit[lane] / network.steps),
            flows=flows[lane],
        )
    return graph

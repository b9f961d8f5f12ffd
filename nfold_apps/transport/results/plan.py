"""The result of transport.solve. Its tables are built when first asked for."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.solution import Solution
from nfold_apps.disk.text import PathLike
from nfold_apps.tables.wording import figure
from nfold_apps.tables.writing import write_excel
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.results.evaluation import Evaluation
from nfold_apps.transport.results.prices import Pricing
from nfold_apps.transport.results.report import write_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plan:
    """A whole-number plan, checked against every constraint.

    Attributes
    ----------
    status : {"optimal", "feasible", "unknown"}
        "unknown" means that a limit came before any plan; the tables are then empty.
    cost : number or None
        Transport cost plus the price of any shortfall.
    bound : number
        No plan costs less.
    gap : float
        ``(cost - bound) / abs(cost)``; 0 when optimal.
    proof : str
        What proved the status, or why nothing did.
    """

    def __init__(
        self,
        network: Network,
        shipped: Array | None,
        solution: Solution,
        causes: Sequence[str] = (),
    ) -> None:
        self.status: str = solution.status
        self.cost, self.bound, self.proof = solution.value, solution.bound, solution.proof
        self.gap = 0.0 if self.status == "optimal" else math.inf
        if self.status == "feasible" and self.cost:
            self.gap = (self.cost - self.bound) / abs(self.cost)
        # Causes are given where this is only the nearest thing to a plan.
        self._network, self._causes = network, causes
        self._exists = shipped is not None
        self._shipped = np.zeros(network.sizes, np.int64) if shipped is None else shipped
        # Prices describe the optimum of a problem that has one.
        is_priced = self._exists and not causes
        is_priced &= self.status == "optimal" or solution.prices is not None
        self._pricing = Pricing(network, self._shipped, solution.prices) if is_priced else None

    @cached_property
    def flows(self) -> pd.DataFrame:
        """``supplier, consumer, commodity, quantity``, non-zero rows only."""
        by_supplier = np.ascontiguousarray(self._shipped.transpose(1, 0, 2))
        used = by_supplier != 0
        i, j, k = np.nonzero(used)
        labels = self._network.labelled(supplier=i, consumer=j, commodity=k)
        return pd.DataFrame({**labels, "quantity": by_supplier[used]})

    @cached_property
    def lanes(self) -> pd.DataFrame:
        """``supplier, consumer, load, capacity, cost, marginal_cost, capacity_value``."""
        network, loads = self._network, self._shipped.sum(axis=2)
        i, j = np.nonzero(network.lanes.listed.T & self._exists)
        marginal = network.lanes.rate_of(loads + 1)
        if network.charges is not None:
            rates = network.charges.rate_of(self._shipped + 1)
            cheapest = np.where(network.charges.limit > 0, rates, np.inf).min(axis=2)
            marginal = marginal + np.where(np.isfinite(cheapest), cheapest, 0.0)
        values = {
            "load": loads,
            "capacity": network.lanes.limit,
            "cost": network.lane_costs(self._shipped),
            "marginal_cost": marginal,
            "capacity_value": self._pricing.of_capacity() if self._pricing else loads * np.nan,
        }
        columns = {name: value[j, i] for name, value in values.items()}
        return pd.DataFrame({**network.labelled(supplier=i, consumer=j), **columns})

    @cached_property
    def supply(self) -> pd.DataFrame:
        """``supplier, commodity, quantity, shipped, price``."""
        stock = self._network.supply
        i, k = np.nonzero(self._network.supply_listed & self._exists)
        values = {
            "quantity": stock,
            "shipped": self._shipped.sum(axis=0),
            "price": self._pricing.of_supply() if self._pricing else stock * np.nan,
        }
        columns = {name: value[i, k] for name, value in values.items()}
        return pd.DataFrame({**self._network.labelled(supplier=i, commodity=k), **columns})

    @cached_property
    def shortfall(self) -> pd.DataFrame:
        """``consumer, commodity, quantity`` of unmet demand, non-zero rows only."""
        unmet = self._network.demand - self._shipped.sum(axis=1)
        j, k = np.nonzero(unmet * self._exists)
        labels = self._network.labelled(consumer=j, commodity=k)
        return pd.DataFrame({**labels, "quantity": unmet[j, k]})

    def plot(
        self,
        kind: str = "flows",
        ax: Axes | None = None,
        *,
        lane: tuple[Hashable, Hashable] | None = None,
    ) -> Axes:
        """Draw the plan.

        Parameters
        ----------
        kind : {"flows", "utilisation", "costs", "lane"}
            Flows (on a map if the tables have coordinates), how full the lanes are, cost by
            supplier and tier, or one lane's cost curve.
        ax : matplotlib Axes, optional
        lane : (supplier, consumer), optional
            For "lane". By default, the lane that costs most.
        """
        from nfold_apps.transport.results.plots import draw

        return draw(self._network, self._shipped, kind, ax, lane)

    def report(self, path: PathLike, *, baseline: Evaluation | None = None) -> None:
        """Write one self-contained HTML page. With a `baseline`, it shows the saving."""
        write_report(self, self._network, self._causes, path, baseline)

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook: flows, lanes, supply, shortfall and a summary."""
        sheets = {name: getattr(self, name) for name in ("flows", "lanes", "supply", "shortfall")}
        summary = pd.DataFrame([self._summary()])
        write_excel({**sheets, "summary": summary}, path, self._network.files)

    def to_networkx(self) -> Any:
        """A DiGraph with an edge for each used lane.

        Nodes are the labels, or ``("supplier", label)`` and ``("consumer", label)`` if some
        label is both. Edges have ``load``, ``cost``, ``capacity`` and ``flows`` by commodity.
        """
        import networkx

        network, graph = self._network, networkx.DiGraph()
        sides = {"supplier": network.suppliers.tolist(), "consumer": network.consumers.tolist()}
        if set(sides["supplier"]) & set(sides["consumer"]):
            sides = {kind: [(kind, label) for label in labels] for kind, labels in sides.items()}
        for kind, nodes in sides.items():
            graph.add_nodes_from(nodes, kind=kind)
        costs, commodities = network.lane_costs(self._shipped), network.commodities.tolist()
        for j, i in np.argwhere(self._shipped.any(axis=2)):
            flows = self._shipped[j, i].tolist()
            graph.add_edge(
                sides["supplier"][i],
                sides["consumer"][j],
                load=sum(flows),
                cost=float(costs[j, i]),
                capacity=float(network.lanes.limit[j, i]),
                flows={
                    name: units for name, units in zip(commodities, flows, strict=True) if units
                },
            )
        return graph

    def _summary(self) -> dict[str, Any]:
        units = int(self._shipped.sum())
        unmet = int(self._network.demand.sum()) - units if self._exists else None
        fields = {name: getattr(self, name) for name in ("status", "cost", "bound", "gap", "proof")}
        return {**fields, "shipped": units, "shortfall": unmet}

    def _headline(self) -> str:
        if self.cost is None:
            return f"No plan was found, and none is ruled out: {self.proof}."
        cost, summary = figure(self.cost), self._summary()
        if self._causes:
            text = f"No plan meets all demand. The nearest one costs {cost}."
        elif self.status == "optimal":
            text = f"The cheapest plan costs {cost}, and is proven optimal."
        elif math.isfinite(self.bound):
            text = f"This plan costs {cost}. None costs less than {figure(self.bound)}."
        else:
            text = f"This plan costs {cost}. It is not proven the cheapest."
        unmet = f", and leaves {summary['shortfall']:,} unmet" if summary["shortfall"] else ""
        return f"{text} It ships {summary['shipped']:,} units{unmet}."

    def __repr__(self) -> str:
        return f"Plan(status={self.status!r}, cost={self.cost!r})"

    def __str__(self) -> str:
        return self._headline()

    def _repr_html_(self) -> str:
        from nfold_apps.display.pages import notebook_view

        return notebook_view(self._headline(), self.flows)

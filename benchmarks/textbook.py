"""HiGHS on the textbook model of facility location and fixed-charge network design.

It is the strong formulation: each flow has a row that ties it to its site, and one that ties it to
its lane. A flow is a share of its order, and is continuous unless it is single sourced. It covers
what the benchmarks use: no sizes, shortfall or charges by commodity. Nothing here imports
nfold_apps.
"""

import numpy as np
import pandas as pd
from peers import timed
from scipy.sparse import coo_array

LANE = ["supplier", "consumer"]


class Model:
    def __init__(self):
        self.columns, self.entries, self.limits = [], [], []
        self.width = self.height = 0

    def variables(self, cost, upper=1.0, whole=False):
        self.columns.append(np.broadcast_arrays(np.asarray(cost, float), upper, whole))
        self.width += len(cost)
        return np.arange(self.width - len(cost), self.width)

    def rows(self, keys, *terms, low=-np.inf, high=0.0):
        """A row for each key. A term is (keys, columns, values); other keys are passed over."""
        keys = pd.Index(keys)
        for term in terms:
            key, column, value = np.broadcast_arrays(*map(np.asarray, term))
            row = keys.get_indexer(key)
            self.entries.append([part[row >= 0] for part in (self.height + row, column, value)])
        self.limits.append(np.broadcast_arrays(low, high, np.zeros(len(keys)))[:2])
        self.height += len(keys)

    def at_most(self, columns, binaries, shares=1):
        each = np.arange(len(columns))
        self.rows(each, (each, columns, 1), (each, binaries, -shares))

    def loaded(self):
        import highspy

        cost, upper, whole = map(np.concatenate, zip(*self.columns, strict=True))
        row, column, value = map(np.concatenate, zip(*self.entries, strict=True))
        low, high = map(np.concatenate, zip(*self.limits, strict=True))
        matrix = coo_array((value, (row, column)), (self.height, self.width)).tocsc()
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.passModel(
            *(self.width, self.height, matrix.nnz, 1, 1, 0.0, cost, 0 * cost, upper, low, high),
            *(matrix.indptr, matrix.indices, matrix.data, whole.astype(np.int32)),
        )
        return solver


def routes(supply, demand, lanes, hubs):
    """A row for each lane and commodity that can flow, with the `most` that it need carry."""
    totals = demand.groupby("commodity").quantity.sum().reset_index()
    at_hubs = pd.DataFrame({"name": hubs}).merge(totals, "cross")
    ends = []
    for table, role, flag in ((supply, "supplier", "stock"), (demand, "consumer", "order")):
        table = pd.concat([table[~table[role].isin(hubs)], at_hubs.rename(columns={"name": role})])
        ends.append(table[[role, "commodity", "quantity"]].assign(**{flag: range(len(table))}))
    stocks, orders = ends[0], ends[1].query("quantity > 0").rename(columns={"quantity": "most"})
    return lanes[[*LANE, "lane", "rate"]].merge(orders).merge(stocks)


def add_tiers(model, tiers, load, most):
    """A part of the load for each tier. Where the rate falls, a binary makes them fill in order."""
    starts = tiers.groupby("lane").up_to.shift(fill_value=0).to_numpy()
    widths = (np.fmin(tiers.up_to.to_numpy(), most[tiers.lane]) - starts).clip(0)
    parts = model.variables(tiers.unit_cost, widths)
    model.rows(tiers.lane.unique(), load, (tiers.lane, parts, -1), low=0)
    at = np.flatnonzero(tiers.groupby("lane").unit_cost.diff() < 0)
    is_reached = model.variables(np.zeros(len(at)), whole=True)
    model.rows(at, (at, parts[at], 1), (at, is_reached, -widths[at]))
    model.rows(at, (at, parts[at - 1], -1), (at, is_reached, widths[at - 1]))


def add_lane_terms(model, lanes, flows, load, most):
    at = np.flatnonzero((lanes.fixed_cost > 0) | (lanes.min_lot > 0))
    is_used = np.full(len(lanes), -1)
    is_used[at] = model.variables(lanes.fixed_cost.fillna(0)[at], whole=True)
    tied = flows[is_used[flows.lane] >= 0]
    shares = (tied.quantity / tied.most).where(~tied.from_hub, 1).clip(upper=1)
    model.at_most(tied.x, is_used[tied.lane], shares)
    limited = lanes.lane[lanes.capacity < most]
    tight = np.intersect1d(at, limited)
    model.rows(tight, load, (tight, is_used[tight], -lanes.capacity[tight]))
    free = np.setdiff1d(limited, at)
    model.rows(free, load, high=lanes.capacity[free])
    at = lanes.lane[lanes.min_lot > 0]
    model.rows(at, load, (at, is_used[at], -lanes.min_lot[at]), low=0, high=np.inf)
    at = lanes.lane[lanes.truck_cost > 0]
    trucks = model.variables(lanes.truck_cost[at], np.inf, whole=True)
    model.rows(at, load, (at, trucks, -lanes.truck_size[at]))


def add_sites(model, sites, flows, max_open):
    """The sites, each of which may close, and the supplies of the stocks in `flows`."""
    is_open = pd.Series(model.variables(sites.fixed_cost, whole=True), sites.site)
    tied = flows[flows.supplier.isin(sites.site)]
    model.at_most(*tied.assign(z=tied.supplier.map(is_open))[["x", "z"]].drop_duplicates().T.values)
    limited = sites[sites.capacity < np.inf]
    sent = flows.supplier, flows.x, flows.most
    model.rows(limited.site, sent, (limited.site, is_open[limited.site], -limited.capacity))
    if max_open is not None:
        model.rows([0], (0, is_open, 1), high=max_open)
    stocks = flows[~flows.from_hub & (flows.quantity < np.inf)].drop_duplicates("stock")
    may_close = stocks.supplier.isin(sites.site)
    closing = stocks[may_close]
    opened = closing.stock, is_open[closing.supplier], -closing.quantity
    sent = flows.stock, flows.x, flows.most
    model.rows(stocks.stock, sent, opened, high=stocks.quantity * ~may_close)


def build(tables, options):
    supply, demand, costs = tables
    supply, demand = (t if "commodity" in t else t.assign(commodity=0) for t in (supply, demand))
    hubs = options.get("hubs", [])
    hubs = sorted(set(costs.supplier) & set(costs.consumer)) if hubs is True else hubs
    costs = costs.reindex(columns=[*LANE, "unit_cost", "up_to", "capacity"])
    costs = costs.assign(lane=costs.groupby(LANE).ngroup()).sort_values(["lane", "up_to"])
    has_tiers = costs.lane.duplicated(keep=False)
    lanes = costs.assign(rate=costs.unit_cost * ~has_tiers).drop_duplicates("lane")
    terms = options.get("lanes", lanes[LANE])
    terms = terms.reindex(columns=[*LANE, "fixed_cost", "min_lot", "truck_size", "truck_cost"])
    lanes = lanes.merge(terms, "left", on=LANE)
    flows = routes(supply, demand, lanes, hubs)
    flows = flows.assign(from_hub=flows.supplier.isin(hubs), to_hub=flows.consumer.isin(hubs))

    # The flows of a single sourced lane share one binary.
    model, is_single = Model(), ~flows.to_hub & bool(options.get("single_source"))
    flows["x"] = pd.factorize(np.where(is_single, -1 - flows.lane, flows.index))[0]
    is_whole = np.bincount(flows.x, is_single) > 0
    model.variables(np.bincount(flows.x, flows.rate * flows.most), whole=is_whole)
    final = flows[~flows.to_hub]
    model.rows(final.order.unique(), (final.order, final.x, 1), low=1, high=1)

    # A hub receives what it sends and needs, less what it takes from its own supply.
    nodes = pd.MultiIndex.from_product([hubs, demand.commodity.unique()])
    held, needed = (
        table.set_index([role, "commodity"]).quantity.reindex(nodes, fill_value=0)
        for table, role in ((supply, "supplier"), (demand, "consumer"))
    )
    into, out_of = (
        nodes.get_indexer(pd.MultiIndex.from_frame(flows[[role, "commodity"]]))
        for role in ("consumer", "supplier")
    )
    balance = (into, flows.x, flows.most), (out_of, flows.x, -flows.most)
    model.rows(range(len(nodes)), *balance, low=needed - held, high=needed)

    load = flows.lane, flows.x, flows.most
    most = np.bincount(flows.lane, flows.most, len(lanes))
    add_tiers(model, costs[has_tiers], load, most)
    add_lane_terms(model, lanes, flows, load, most)
    sites = options.get("sites", pd.DataFrame()).reindex(columns=["site", "fixed_cost", "capacity"])
    add_sites(model, sites, flows, options.get("max_open"))
    return model


def solve(tables, options, gap, time_limit):
    """The seconds of the solve alone, its cost and bound, and whether it reached the gap."""
    solver = build(tables, options).loaded()
    solver.setOptionValue("mip_rel_gap", float(gap))
    solver.setOptionValue("time_limit", float(time_limit))
    seconds, _ = timed(solver.run)
    info = solver.getInfo()
    return {
        "seconds": seconds,
        "cost": info.objective_function_value,
        "bound": info.mip_dual_bound,
        "is_done": solver.getModelStatus().name == "kOptimal",
    }

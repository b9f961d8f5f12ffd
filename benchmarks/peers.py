"""The other solvers, on plain models. Only their solve is timed.

Nothing here imports nfold_apps, and each solver is imported where it is used, since highspy and
ortools cannot share a process.
"""

import itertools
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.sparse import coo_array, csc_array, csc_matrix


def transport_model(supply, demand, costs):
    """(cost, upper, matrix, row_lower, row_upper): a column a flow, and a column a tier."""
    costs = costs.reindex(
        columns=[*["supplier", "consumer", "commodity", "unit_cost", "up_to", "capacity"]]
    )
    lane = ["supplier", "consumer"]
    costs["lane"] = costs.groupby(lane).ngroup()
    tiers = costs[costs.commodity.isna()].sort_values(["lane", "up_to"])
    charges = costs[costs.commodity.notna()]
    if tiers.empty:
        tiers = costs.drop_duplicates("lane").assign(unit_cost=0.0, up_to=lambda t: t.capacity)
    widths = tiers.up_to.fillna(np.inf) - tiers.groupby("lane").up_to.shift(fill_value=0)
    flows = (
        costs[[*lane, "lane"]]
        .drop_duplicates("lane")
        .merge(demand.assign(order=range(len(demand))), on="consumer")
        .merge(supply.assign(stock=range(len(supply))), on=["supplier", "commodity"])
    )
    rates = np.zeros(len(flows))
    if len(charges):
        priced = flows.merge(charges, "left", on=["lane", "commodity"])
        rates = priced.unit_cost.fillna(0).to_numpy()
    first_lane, count = len(supply) + len(demand), len(flows)
    rows = [
        flows.stock,
        len(supply) + flows.order,
        first_lane + flows.lane,
        first_lane + tiers.lane,
    ]
    columns = [np.arange(count)] * 3 + [count + np.arange(len(tiers))]
    values = np.append(np.ones(3 * count), -np.ones(len(tiers)))
    matrix = coo_array((values, (np.concatenate(rows), np.concatenate(columns)))).tocsc()
    exact = np.append(demand.quantity, np.zeros(costs.lane.max() + 1))
    return (
        np.append(rates, tiers.unit_cost),
        np.append(np.full(count, np.inf), widths),
        matrix,
        np.append(np.zeros(len(supply)), exact),
        np.append(supply.quantity, exact),
    )


def table_model(table, hidden=None):
    """All margins that collapse one factor, on the hidden cells. They hold 1 to 4 if given."""
    factors, counts = list(table.columns[:-1]), table["count"].to_numpy()
    rows, start = [], 0
    for factor in factors:
        rows.append(start + table.groupby([f for f in factors if f != factor]).ngroup().to_numpy())
        start = rows[-1].max() + 1
    cells = np.tile(np.arange(len(table)), len(factors))
    matrix = coo_array((np.ones(len(cells)), (np.concatenate(rows), cells))).tocsc()
    if hidden is not None:
        matrix, counts = matrix[:, hidden], counts[hidden] - 1
    sides = matrix @ counts
    upper = np.full(len(counts), np.inf if hidden is None else 3.0)
    return np.zeros(len(counts)), upper, matrix, sides, sides


def sums_of_cells(frames, lookups=()):
    """A row of 0s and 1s for each row of the frames, and the cells that are their columns."""
    rows = pd.concat(frames, ignore_index=True)
    factors = [name for name in rows.columns if name != "count"]
    rows[factors] = rows[factors].fillna("Total")
    coarser = {name: [] for name in factors}
    for lookup in lookups:
        parents = lookup.set_index(lookup.columns[0])
        coarser[parents.index.name] += [parents[column] for column in parents]
    groups = [
        "Total",
        *(label for parents in coarser.values() for c in parents for label in c.unique()),
    ]
    levels = [rows[name][~rows[name].isin(groups)].unique() for name in factors]
    cells = pd.MultiIndex.from_product(levels, names=factors).to_frame(index=False)
    forms = [
        [cells[name], cells[name].map(lambda _: "Total"), *map(cells[name].map, coarser[name])]
        for name in factors
    ]
    index, entries = pd.MultiIndex.from_frame(rows[factors]), []
    for labels in itertools.product(*forms):
        found = index.get_indexer(pd.MultiIndex.from_arrays(labels))
        entries.append([found[found >= 0], np.flatnonzero(found >= 0)])
    places = np.hstack(entries)
    return csc_array((np.ones(places.shape[1]), places), (len(rows), len(cells))), rows["count"]


def release_model(frames, options):
    """As `table_model`, on the cells that are not published."""
    matrix, counts = sums_of_cells(frames, options.get("hierarchies", ()))
    slack, (least, most) = options.get("rounded_to", 0) // 2, options.get("suppressed", (0, np.inf))
    low = (counts - slack).clip(0).fillna(least).to_numpy()
    high = (counts + slack).fillna(most).to_numpy()
    matrix, (lower, upper) = matrix.tocsr(), np.zeros((2, matrix.shape[1])) + np.c_[[0, np.inf]]
    is_cell = np.diff(matrix.indptr) == 1
    stated = matrix[is_cell].indices
    lower[stated], upper[stated] = low[is_cell], high[is_cell]
    shift, free = matrix[~is_cell] @ lower, np.flatnonzero(lower < upper)
    rows = (
        matrix[~is_cell][:, free].tocsc(),
        low[~is_cell] - shift - 1e-6,
        high[~is_cell] - shift + 1e-6,
    )
    return np.zeros(len(free)), (upper - lower)[free], *rows


def program_model(program):
    """A program's JSON form, shifted to lower bounds of 0; and the cost of that shift."""
    b_brick = np.array(program["b_brick"])
    link, brick = (np.array(program[name]) for name in ("A1", "A2"))
    link, brick = (np.broadcast_to(A, (len(b_brick), *A.shape[-2:])) for A in (link, brick))
    matrix = csc_array(np.vstack([np.hstack(link), block_diag(*brick)]).astype(float))
    lower, upper, cost = (
        np.broadcast_to(program[name], (len(b_brick), brick.shape[2])).ravel().astype(float)
        for name in ("lower", "upper", "objective")
    )
    sides = np.append(program["b_link"], b_brick) - matrix @ lower
    return (cost, upper - lower, matrix, sides, sides), cost @ lower


def loaded(model, setting):
    import highspy

    cost, upper, matrix, row_lower, row_upper = model
    highs = highspy.Highs()
    options = {
        "simplex": {"solver": "simplex"},
        "interior point": {"solver": "ipm"},
        "primal simplex": {"solver": "simplex", "simplex_strategy": 4},
        "MIP": {"mip_rel_gap": 0.0},
    }[setting]
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    highs.passModel(
        *(len(cost), len(row_lower), matrix.nnz, 1, 1, 0.0, cost, np.zeros(len(cost)), upper),
        *(row_lower, row_upper, matrix.indptr, matrix.indices, matrix.data),
        np.full(len(cost), setting == "MIP", np.int32),
    )
    return highs


def timed(call):
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def highs(model, setting):
    solver = loaded(model, setting)
    seconds, _ = timed(solver.run)
    assert solver.getModelStatus().name == "kOptimal"
    return seconds, solver.getObjectiveValue()


def highs_ranges(model, cells, setting):
    """Minimise and maximise each cell. LPs start from the last basis; the first is not timed."""
    solver, seconds, ends = loaded(model, setting), 0.0, []
    if setting != "MIP":
        solver.run()
    for cell in cells:
        for sign in (1, -1):
            solver.changeColCost(int(cell), sign)
            seconds += timed(solver.run)[0]
            ends.append(sign * solver.getObjectiveValue())
        solver.changeColCost(int(cell), 0)
    return seconds, ends


def piqp(model):
    """The LP alone, with its set-up."""
    from piqp import PIQP_SOLVED, SparseSolver

    cost, upper, matrix, row_lower, row_upper = model
    rows, is_equal, solver = matrix.tocsr(), row_lower == row_upper, SparseSolver()
    equalities = csc_matrix(rows[is_equal]), row_upper[is_equal].astype(float)
    others = csc_matrix(rows[~is_equal]), None, row_upper[~is_equal].astype(float)
    problem = csc_matrix((len(cost), len(cost))), cost, *equalities, *others, 0 * cost, upper
    seconds, status = timed(lambda: solver.setup(*problem) or solver.solve())
    assert status == PIQP_SOLVED
    return seconds, solver.result.info.primal_obj


def pot(supply, demand, costs):
    """One commodity, with every lane open. Spare supply goes to one more consumer."""
    import ot

    rates = costs.pivot(index="supplier", columns="consumer", values="unit_cost")
    rates = np.ascontiguousarray(rates.loc[supply.supplier, demand.consumer])
    held, wanted = supply.quantity.to_numpy(float), demand.quantity.to_numpy(float)
    if spare := held.sum() - wanted.sum():
        rates, wanted = np.pad(rates, ((0, 0), (0, 1))), np.append(wanted, spare)
    seconds, flows = timed(lambda: ot.emd(held, wanted, rates, numItermax=10**9))
    return seconds, (flows * rates).sum()


def min_cost_flow(supply, demand, costs):
    """One commodity, with costs in cents at the finest."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    nodes, wanted = pd.Index([*supply.supplier, *demand.consumer]), demand.quantity.sum()
    starts = costs.groupby(["supplier", "consumer"]).up_to.shift(fill_value=0)
    scale, solver = 1 if (costs.unit_cost % 1 == 0).all() else 100, SimpleMinCostFlow()
    solver.add_arcs_with_capacity_and_unit_cost(
        nodes.get_indexer(costs.supplier),
        nodes.get_indexer(costs.consumer),
        (costs.up_to - starts).fillna(wanted).astype(int),
        (costs.unit_cost * scale).round().astype(int),
    )
    sides = np.append(supply.quantity, -demand.quantity)
    if spare := sides.sum():
        sources = np.arange(len(supply))
        home = np.full(len(supply), len(nodes))
        solver.add_arcs_with_capacity_and_unit_cost(sources, home, supply.quantity, 0 * sources)
        sides = np.append(sides, -spare)
    solver.set_nodes_supplies(np.arange(len(sides)), sides)
    seconds, status = timed(solver.solve)
    assert status == solver.OPTIMAL
    return seconds, solver.optimal_cost() / scale


def _rows(model):
    matrix = model[2].tocsr()
    for row, (low, high) in enumerate(zip(*model[3:], strict=True)):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        yield (
            int(low),
            zip(matrix.indices[span], map(int, matrix.data[span]), strict=True),
            int(high),
        )


def scip(model):
    from pyscipopt import Model, quicksum

    solver = Model()
    solver.hideOutput()
    x = [solver.addVar(vtype="I", ub=min(u, 1e9), obj=c) for c, u in zip(*model[:2], strict=True)]
    for low, terms, high in _rows(model):
        solver.addCons(low <= (quicksum(a * x[j] for j, a in terms) <= high))
    seconds, _ = timed(solver.optimize)
    assert solver.getStatus() == "optimal"
    return seconds, solver.getObjVal()


def cp_sat(model):
    from ortools.sat.python import cp_model

    problem, solver = cp_model.CpModel(), cp_model.CpSolver()
    x = [problem.new_int_var(0, int(min(top, model[4].max())), "") for top in model[1]]
    for low, terms, high in _rows(model):
        problem.add_linear_constraint(sum(a * x[j] for j, a in terms), low, high)
    problem.minimize(cp_model.LinearExpr.weighted_sum(x, model[0].astype(int).tolist()))
    seconds, status = timed(lambda: solver.solve(problem))
    assert status == cp_model.OPTIMAL
    return seconds, solver.objective_value


def four_ti_two(matrix):
    with tempfile.TemporaryDirectory() as folder:
        header = f"{len(matrix)} {len(matrix[0])}"
        np.savetxt(Path(folder, "a.mat"), matrix, "%d", header=header, comments="")
        command = ["4ti2-graver", "-q", "a"]
        seconds, _ = timed(
            lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
        )
        return seconds, int(Path(folder, "a.gra").read_text().split()[0])

"""A multicommodity flow of any size, built around a known optimum.

Some arcs get a toll, and every commodity takes its cheapest routes with the tolls added. Those arcs
get just the capacity that is used, so the tolls are duals that prove the flow optimal.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from jaxipm import LP

SIDE, SINKS, TOLLED_SHARE, SPARE_CAPACITY = 10, 5, 0.2, 1.5


def multicommodity_flow(commodities: int, seed: int = 0) -> tuple[LP, float]:
    """The LP on a two-way grid, with `SIDE**2` rows for each commodity, and its optimum."""
    rng, nodes = np.random.default_rng(seed), SIDE**2
    node = np.arange(nodes).reshape(SIDE, SIDE)
    near, far = np.append(node[:, :-1], node[:-1]), np.append(node[:, 1:], node[1:])
    tails, heads = np.append(near, far), np.append(far, near)
    arcs = tails.size
    arc_between = np.zeros((nodes, nodes), int)
    arc_between[tails, heads] = np.arange(arcs)
    costs = rng.uniform(1, 10, (commodities, arcs))
    tolls = rng.uniform(1, 5, arcs) * (rng.random(arcs) < TOLLED_SHARE)
    flows = np.zeros_like(costs)
    for cost, flow in zip(costs, flows, strict=True):
        source, *sinks = rng.choice(nodes, 1 + SINKS, replace=False)
        graph = sp.csr_matrix((cost + tolls, (tails, heads)))
        _, previous = dijkstra(graph, indices=source, return_predecessors=True)
        for place, demand in zip(sinks, rng.integers(1, 10, SINKS), strict=True):
            while place != source:
                flow[arc_between[previous[place], place]] += demand
                place = previous[place]
    incidence = sp.csr_array(np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads])
    conservation = sp.kron(sp.eye_array(commodities), incidence, format="csr")
    sharing = sp.hstack([sp.eye_array(arcs)] * commodities)
    supply, load = conservation @ flows.ravel(), flows.sum(axis=0)
    capacity = np.where(tolls > 0, load, SPARE_CAPACITY * load + 1)
    sides = np.append(supply, np.full(arcs, -np.inf)), np.append(supply, capacity)
    return LP(costs.ravel(), sp.vstack([conservation, sharing]), *sides), np.vdot(costs, flows)

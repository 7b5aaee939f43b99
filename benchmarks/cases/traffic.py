"""The traffic workload, beside AequilibraE. Both sides start from the arrays of the files."""

import functools
import logging
import os
from typing import Any

import numpy as np
import scipy.sparse

import jaxfw as fw
from benchmarks import data
from benchmarks.cases.case import Case, ladder

Arrays = dict[str, Any]
_NO_TIME = 1e-9  # AequilibraE refuses a free-flow time of 0.


def ours(network: Arrays, accuracy: float) -> np.ndarray:
    result = fw.solve(fw.applications.traffic_assignment(**network), rtol=accuracy)
    return np.asarray(result.x).sum(axis=0)


def with_aequilibrae(network: Arrays, accuracy: float) -> np.ndarray:
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae import matrix, routing, traffic

    logging.getLogger("aequilibrae").setLevel(logging.CRITICAL)
    zones, count = np.arange(len(network["demand"])) + 1, len(network["tails"])
    links = {name: network[name] for name in ("capacity", "b", "fixed_cost")}
    links |= {"a_node": network["tails"] + 1, "b_node": network["heads"] + 1, "direction": 1}
    links |= {"time": np.maximum(network["free_flow_time"], _NO_TIME), "modes": "c"}
    links |= {"link_id": np.arange(count) + 1, "power": np.maximum(network["power"], 1)}
    cars = traffic.TrafficClass(
        mode="c",
        cost="time",
        demand=matrix.from_dict({"trips": network["demand"].copy()}, index=zones),
        fixed_cost_field="fixed_cost",
        graph_options={"block_centroid_flows": network["first_thru_node"] > 0},
    )
    assignment = traffic.TrafficAssignment(
        network=routing.Network(pd.DataFrame(links), centroids=zones),
        classes=[cars],
        time_field="time",
        capacity_field="capacity",
        vdf=traffic.vdf.bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )
    table = assignment.execute(max_iterations=100_000, rgap=accuracy, log_specification=False)
    return table["PCE_tot"].reindex(links["link_id"]).fillna(0).to_numpy()


def zone_costs(network: Arrays, times: np.ndarray) -> np.ndarray:
    """By SciPy's Dijkstra, on a graph in which each link is a node so that none are parallel."""
    tails, heads, zones = network["tails"], network["heads"], len(network["demand"])
    nodes, links = max(tails.max() + 1, heads.max() + 1, zones), np.arange(len(tails))
    starts = np.where(tails < network["first_thru_node"], nodes + tails, tails)
    ends = np.r_[starts, 2 * nodes + links, nodes + np.arange(zones)]
    others = np.r_[2 * nodes + links, heads, np.arange(zones)]
    lengths = np.r_[times, np.zeros(len(links) + zones)] + 1e-300
    graph = scipy.sparse.csr_matrix((lengths, (ends, others)), (2 * nodes + len(links),) * 2)
    return scipy.sparse.csgraph.dijkstra(graph, indices=nodes + np.arange(zones))[:, :zones]


def value_and_gap(network: Arrays, flows: np.ndarray) -> tuple[float, float]:
    """Beckmann's objective and the relative gap, at the links' total flows."""
    time, power = network["free_flow_time"], network["power"]
    delay = time * network["b"] * (flows / network["capacity"]) ** power
    times, trips = time + network["fixed_cost"] + delay, network["demand"] > 0
    least = network["demand"][trips] @ zone_costs(network, times)[trips]
    return flows @ (times - delay * power / (power + 1)), 1 - least / (flows @ times)


def case(name: str, scale: float = 1, jams: bool = False) -> Case:
    """With ``jams``, there is three times the demand. Berlin is in float32."""
    network, (optimum, accuracy) = data.roads(name), (data.TRAFFIC_OPTIMA | data.REGIONS)[name]
    if jams:
        network["demand"], optimum, accuracy = 3 * network["demand"], None, 1e-4
    dtype = np.float32 if name == "BerlinCenter" else np.float64
    own = network | {"demand": network["demand"].astype(dtype)}

    def is_met(flows: np.ndarray) -> bool:
        value, gap = value_and_gap(network, flows.astype(float))
        is_known = optimum is not None and data.is_real()
        return gap <= accuracy and (not is_known or abs(value / optimum - 1) <= accuracy)

    peer = ladder(functools.partial(with_aequilibrae, network), accuracy / 2.0 ** np.arange(4))
    return Case(functools.partial(ours, own, accuracy), is_met, lambda: {"AequilibraE": peer})

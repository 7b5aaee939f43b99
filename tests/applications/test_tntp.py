import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw.applications import read_tntp, traffic_assignment, traffic_report

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<TOLL FACTOR> 0.5
<ORIGINAL HEADER>~ Tail Head ;
<END OF METADATA>

~ tail head capacity length time b power speed toll type ;
\t1\t4\t900\t2\t1.5\t0.15\t4\t0\t6\t1\t;
\t4\t2\t800.5\t3\t0\t0.0E+00\t0\t0\t0\t1\t;
\t2\t1\t1\t4\t2.5\t2.5E-19\t4.7\t0\t0\t1\t;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 17.5
<END OF METADATA>
~ A comment.
Origin \t1
 1 : 2.0;  2 :    15.5 ;
Origin 2
"""
EXPECTED = {
    "tails": [0, 3, 1],
    "heads": [3, 1, 0],
    "free_flow_time": [1.5, 0, 2.5],
    "capacity": [900, 800.5, 1],
    "demand": [[2, 15.5], [0, 0]],
    "b": [0.15, 0, 2.5e-19],
    "power": [4, 0, 4.7],
    "fixed_cost": [3, 0, 0],
    "first_thru_node": 2,
}


def read(folder, net=NET, trips=TRIPS, encoding="utf-8", **weights):
    for name, text in {"net": net, "trips": trips}.items():
        (folder / f"{name}.tntp").write_bytes(text.encode(encoding))
    return read_tntp(folder / "net.tntp", str(folder / "trips.tntp"), **weights)


FORMS = {
    "clean": lambda text: text,
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "spaces": lambda text: text.replace("\t", "  "),
    "blank rows": lambda text: text.replace("\n", "\t\t\n\t\t\t\n"),
    "lower case": str.lower,
    "no final mark": lambda text: text.replace(";\n", "\n").rstrip(),
    "commas": lambda text: text.replace(":", ","),
    "no header": lambda text: text.replace("~ tail head capacity length time b power", "~"),
    "words and units": lambda text: text.replace("tail head", "Init node Term node").replace(
        " time b", " Free Flow Time (min) B"
    ),
    "quoted": lambda text: text.replace("\t;", '\t";"').replace("Origin 2", '"Origin 2"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(tmp_path, form):
    found = read(tmp_path, FORMS[form](NET), FORMS[form](TRIPS))
    assert {name: np.asarray(u).tolist() for name, u in found.items()} == EXPECTED


def test_wide_text_and_weights(tmp_path):
    chex.assert_trees_all_equal(read(tmp_path, encoding="utf-16"), read(tmp_path))
    assert read(tmp_path, toll_weight=0, distance_weight=2)["fixed_cost"].tolist() == [4, 6, 8]
    with pytest.raises(ValueError, match="toll_weight must be at least 0"):
        read(tmp_path, toll_weight=-1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LINKS> 3", "LINKS> 999999999999", "net.tntp, line 4: .* the file has 3"),
        ("NODES> 4", "NODES> 999999999999", "net.tntp, line 2: .* last node"),
        ("NODES> 4", "NODES> 2", "net.tntp, line 2: .* the links join 3"),
        ("ZONES> 2", "ZONES> 999999999999", "net.tntp, line 1: .* there are 4 nodes"),
        ("<NUMBER OF LINKS> 3", "", "net.tntp, line 1: <NUMBER OF LINKS> is missing"),
        ("800.5", "800,5", "net.tntp, line 11: capacity is '800,5'"),
        ("800.5", "inf", "net.tntp, line 11: capacity is 'inf'"),
        ("15.5 ;", "15,5 ;", "trips.tntp, line 6: expected"),
        ("power speed", "power power", "net.tntp, line 9: the header names the power twice"),
        ("length time b", "length b", "net.tntp, line 9: the header has no free-flow time"),
        ("800.5", "", "net.tntp, line 11: "),
        ("800.5", "nan", "net.tntp, line 11: capacity is 'nan'"),
        ("\t4.7\t0\t0\t1\t;", "\t4", "net.tntp, line 12: the row has 7 values"),
        ("15.5 ;", "1", "trips.tntp, line 2: .* sum to 3"),
        ("15.5 ;", "", "trips.tntp, line 6: expected"),
        ("15.5", "-15.5", "trips.tntp, line 6: the demand from 1 to 2"),
        (" 1 : 2.0", " 2 : 2.0", "trips.tntp, line 6: .* twice"),
        ("Origin 2", "Origin 3", "trips.tntp, line 7: the origin is 3"),
    ],
)
def test_damage_is_named_by_file_and_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, NET.replace(old, new), TRIPS.replace(old, new))


def network(rows, header="init_node term_node capacity length free_flow_time b power", zones=2):
    tags = f"<NUMBER OF ZONES> {zones}\n<NUMBER OF NODES> 4\n<NUMBER OF LINKS> {len(rows)}\n"
    return tags + "\n".join([f"~ {header} ;", *rows]).replace(" ", "\t")


def two_routes(first=1, second=2, time=2):
    ends = [(first, 7001), (7001, second), (first, 7002), (7002, second)]
    return [f"{a} {b} 1 1 {own} 1 1 ;" for (a, b), own in zip(ends, [1, 0, time, 0], strict=True)]


def solved(found):
    problem = traffic_assignment(**found)
    return traffic_report(problem, fw.solve(problem, rtol=1e-10))


@pytest.mark.parametrize(("first", "second", "zones"), [(1, 2, 2), (2146237252, 80004, 4)])
def test_a_map_keeps_its_node_numbers(tmp_path, first, second, zones):
    trips = f"<NUMBER OF ZONES> 2\nOrigin {first}\n{second} , 4.0;"
    net = network(two_routes(first, second), zones=zones)
    found, numbers = read(tmp_path, net, trips, return_numbers=True)
    assert numbers["tails"].tolist() == [first, 7001, first, 7002]
    assert numbers["heads"].tolist() == [7001, second, 7002, second]
    assert numbers["zones"][np.argwhere(found["demand"])].tolist() == [[first, second]]
    assert_allclose(solved(found).link_flows, [3, 3, 1, 1])


def test_a_closed_link_takes_no_flow(tmp_path):
    trips = "<NUMBER OF ZONES> 2\nOrigin 1\n2 : 4.0;"
    report = solved(read(tmp_path, network(two_routes(time="inf")), trips))
    assert report.link_flows.tolist() == [4, 4, 0, 0] and report.link_times[2] == np.inf
    assert_allclose([report.total_cost, report.zone_costs[0, 1]], [20, 5])


def test_columns_are_read_by_the_header(tmp_path):
    header = "init_node term_node capacity length free_flow_time b power speed critical_speed lanes"
    net = network(["1 2 9 8 7 0.5 4 60 45 2 ;"], header).replace("NODES> 4", "NODES> 2")
    trips = "<NUMBER OF ZONES> 2\nOrigin 1\n2 : 4.0;"
    assert read(tmp_path, "<TOLL FACTOR> 1\n" + net, trips)["fixed_cost"].tolist() == [0]
    with pytest.raises(ValueError, match="critical_speed.* no toll for toll_weight"):
        read(tmp_path, net, trips, toll_weight=1)
    net = net.replace("lanes", "toll").replace("length\tfree_flow_time", "ftime\tlength")
    found = read(tmp_path, net, trips, toll_weight=1, distance_weight=10)
    assert (found["fixed_cost"].tolist(), found["free_flow_time"].tolist()) == ([72], [8])

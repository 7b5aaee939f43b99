import chex
import numpy as np
import pytest

from jaxfw.applications import read_tntp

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
        ("NODES> 4", "NODES> 3", "net.tntp, line 10: head is 4"),
        ("ZONES> 2", "ZONES> 999999999999", "net.tntp, line 1: .* there are 4 nodes"),
        ("<NUMBER OF LINKS> 3", "", "net.tntp, line 1: <NUMBER OF LINKS> is missing"),
        ("800.5", "800,5", "net.tntp, line 11: capacity is '800,5'"),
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

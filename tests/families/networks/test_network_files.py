import re
import time

import networkx
import numpy as np
import pytest
from hypothesis import given
from support import approx, seeds

from jaxrare import InputError, Network, exact, load

HEADER = "source,target,failure_probability\n"
NODES = 'node [ id 0 label "a" ] node [ id 1 label "b" ]\n'


@pytest.fixture
def file(tmp_path):
    def written(suffix, text):
        (tmp_path / f"n.{suffix}").write_text(text, "utf-8")
        return tmp_path / f"n.{suffix}"

    return written


def key(name, default=None, scope='for="edge"', id="q"):
    inside = "" if default is None else f"<default>{default}</default>"
    return f'<key id="{id}" {scope} attr.name="{name}" attr.type="double">{inside}</key>'


def edge(attributes="", **data):
    inside = "".join(f'<data key="{name}">{value}</data>' for name, value in data.items())
    return f'<edge source="a" target="b" {attributes}>{inside}</edge>'


def graphml(keys, *parts, default="undirected"):
    graph = f'<graph edgedefault="{default}"><node id="a"/><node id="b"/>\n' + "\n".join(parts)
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}\n{graph}</graph></graphml>'


Q = key("failure_probability")


@pytest.mark.parametrize("scope", ['for="edge"', 'for="all"', ""])
@pytest.mark.parametrize(
    "name", ["failure_probability", "failureProbability", "Failure Probability", "FAILURE-PROBABILITY"]
)
def test_graphml_data_overrides_its_default(file, name, scope):
    text = graphml(key(name, 1e-6, scope), edge(q=0.01), edge(), edge(q=0))
    assert load(file("graphml", text)).failure_probabilities.tolist() == [0.01, 1e-6, 0]


@pytest.mark.parametrize(
    ("text", "chances"),
    [
        (graphml(key("failure_probability", 0.5) + key("failureProbability", id="r"), edge(r=0.1), edge()), [0.1, 0.5]),
        (graphml(Q + key("failure_probability", id="r"), edge(q=1), edge(r=0.1), edge(q=0.2, r="2e-1")), [1, 0.1, 0.2]),
        (graphml(key("failure_probability", 0.5) + key("height", 9, 'for="node"'), edge(q=0.1), edge()), [0.1, 0.5]),
        (graphml(key("failure_probability", 0.5, 'for="node"', "r") + key("failureProbability", 0.2), edge()), [0.2]),
        (graphml(key("failure_probability", 0.5), edge('failureProbability="0.1"')), [0.1]),
        (graphml(Q + key("source", 7, id="s"), edge('id="e"', q=0.1, s="b"), edge('id="e"', q=0.2)), [0.1, 0.2]),
        (graphml(Q, edge(q="<![CDATA[ 0.1]]><!-- c -->&#53;\n", drawing=f"<graph>{edge(q=1)}</graph>")), [0.15]),
        (graphml(Q, edge('directed="false"', q=0.1), default="directed"), [0.1]),
        (graphml("", edge()).replace("</graphml>", key("failure_probability", 0.5) + "</graphml>"), [0.5]),
    ],
    ids=range(9),
)
def test_graphml_keys(file, text, chances):
    assert load(file("graphml", text)).failure_probabilities.tolist() == chances


def test_graphml_labels(file):
    keys = key("label", "none", 'for="node"', "l") + key("Label", None, 'for="node"', "L") + key("name", id="n") + Q
    nodes = {
        "own": '<data key="L">other</data><data key="l">own</data>',
        "named": '<data key="n">named</data>',
        "drawn": '<data key="g"><y:ShapeNode><y:NodeLabel>drawn</y:NodeLabel></y:ShapeNode></data>',
    }
    for label, inside in nodes.items():
        text = graphml(keys, edge(q=0.1)).replace('<node id="a"/>', f'<node id="a">{inside}</node>')
        assert exact(file("graphml", text), [label, "none"]).value == approx(0.1)


@pytest.mark.parametrize(
    "text",
    [
        'graph [ node [ ID 1 id 0 label "a" Label "b" ] node [ id 1 label "b" ID 0 ] node [ id 2 ID 2 ]\n'
        'edge [ Source 2 source 0 target 1 TARGET "survey" failure_probability 1e-6 Failure_Probability 0.5 ] ]',
        'GRAPH [ NODE [ ID 0 LABEL "a" ] NODE [ ID 1 Name "b" ] EDGE [ SOURCE 0 TARGET 1 failureProbability 1.E-06 ] ]',
        f'graph [ directed 0 Directed 1 Edge [ width 2 ] Node "x" {NODES} # edge [ source 0 target 1 ]\n'
        'edge [ source 0 target 1 note "] #\n[" failure_probability 1e-6 graphics [ source 1 failure_probability 1 ] ]'
        " group [ graph [ edge [ source 0 target 1 ] ] ] ]",
        f"graph [ {NODES} edge [ source 0 target 1 failure_probability 1e-3 ] edge [ source 1 target 0\n"
        'failure_probability "0.001" ] ]',
    ],
    ids=["keys keep their case", "another case alone", "attributes, lists and comments", "parallel links"],
)
def test_gml(file, text):
    assert exact(file("gml", text), ["a", "b"]).value == approx(1e-6)


def test_gml_escapes(file):
    nodes = 'node [ id 0 label "&quot;K&#246;ln&#x22; &amp;amp;" ] node [ id 1 label "R&D&center\\" ]'
    path = file("gml", f"graph [ {nodes} edge [ source 0 target 1 failure_probability 0.1 ] ]")
    assert exact(path, ['"Köln" &amp;', "R&D&center\\"]).value == approx(0.1)


@given(seeds)
def test_what_networkx_writes_is_read_back(tmp_path_factory, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("networkx")
    names = ["#1", 'a "b"', "R&D <x>", "Köln]", "0"]
    graph = networkx.MultiGraph()
    graph.add_nodes_from(names, ID=3, Label="x")
    for a, b in random.integers(0, 5, (9, 2)):
        chance = 1 if random.uniform() < 0.1 else float(10 ** -random.uniform(0, 9))
        graph.add_edge(names[a], names[b], failure_probability=chance, Source="survey")
    networkx.write_gml(graph, folder / "n.gml")
    networkx.write_graphml(graph, folder / "n.graphml", named_key_ids=bool(seed % 2))
    for name in ("n.gml", "n.graphml"):
        result = exact(folder / name, names[:4])
        assert (result.value, result.nodes, result.links) == (approx(exact(graph, names[:4]).value), 5, 9)


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("graphml", graphml(Q + key("failureProbability", id="r"), edge(q=0.1, r=0.2)), "line 3: .*0.1 and 0.2"),
        ("graphml", graphml(key("failure_probability", 0.1) + key("failureProbability", 1, id="r"), edge()), "two"),
        ("graphml", graphml(Q + key("length"), edge(q=0.1)), "line 1: a second key"),
        ("graphml", "\n\n" + graphml(key("failure_probability", 0.1), edge(q="")), "line 5: .*not a finite number"),
        ("graphml", graphml(Q, edge(q=0.1).replace('"b"', '"B"')), "line 3: .*'B', is no node's id"),
        ("graphml", graphml(Q, edge(q=0.1).replace("edge", "Edge")), "line 3: .*lower case"),
        ("graphml", graphml(Q, edge(q=0.1), default="directed"), "line 2: .*directed"),
        ("graphml", graphml(Q, edge('directed="true"', q=0.1)), "line 3: .*directed"),
        ("graphml", graphml(Q, '<node id="c"><graph/></node>'), "line 3: .*2 graphs"),
        ("graphml", graphml(Q, "<hyperedge/>"), "line 3: hyperedges"),
        ("graphml", '<!DOCTYPE graphml SYSTEM "g.dtd">' + graphml(Q, edge(q="0.&zeros;1")), "line 3: entities"),
        ("graphml", '<!DOCTYPE graphml [<!ATTLIST edge x CDATA "y">]>' + graphml(Q), "line 1: .*attribute lists"),
        ("graphml", "<a>" * 999, "nested"),
        ("gml", f"graph [ {NODES} edge [ source 0 target 1 target 0 ] ]", "line 2: target has two values"),
        ("gml", f"graph [ {NODES} edge [ source 0 target 1 failure_probability [ ] ] ]", "line 2: .*not a list"),
        ("gml", f"graph [ {NODES} edge [ source 0 target 1 ]\nEdge [ source 0 target 1 ] ]", "line 3: 'Edge'"),
        ("gml", f"graph [ {NODES} edge [ source 0 target 1 directed 1 ] ]", "line 2: .*directed"),
        ("csv", HEADER + "A,B,0.01\n#2,A,0.01", "line 3: '#2,A,0.01' may be a link or a comment"),
        ("csv", HEADER + 'a,b,0.1\n"b,c,0.1\nc,d,0.1', "line 3: the quotation marks"),
        ("csv", HEADER + "a,#2,0.1\n#2,b,1.5", "line 3: .*from 0 to 1"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_files(file, suffix, text, message):
    with pytest.raises(InputError, match=message):
        load(file(suffix, text))


@pytest.mark.parametrize(
    ("rows", "links", "warning"),
    [
        ("A,#2,0.01\n#2,B,0.01", 3, None),
        ('"#2",A,0.01\n#2,B,0.01', 3, None),
        ("A,# 2,0.01\n# 2,B,0.01", 3, None),
        ("#2,#3,0\nA,#2,0.01\n#3,B,0.01", 4, None),
        ('# the "spare, old, or new\n#\n##,,\n#spare\n#source,target,failure_probability', 1, None),
        ("# A,B,0.01\n# C,A,0.01\n## C,B,0.01", 1, None),
        ("#A,B,0.01", 1, "Line 3, '#A,B,0.01', was skipped"),
    ],
)
def test_a_line_that_starts_with_a_hash(file, rows, links, warning):
    result = exact(file("csv", f"{HEADER}A,B,0.01\n{rows}"), ["A", "B"])
    assert (result.value, result.links) == (approx(0.01 if links == 1 else 0.000199), links)
    assert len(result.warnings) == bool(warning) and all(re.search(warning, text) for text in result.warnings)


def test_a_row_that_reads_like_the_header(file):
    assert len(load(file("csv", "source,target\na,b\nsource,target\nb,c")).links) == 2
    assert len(load(file("csv", "source,target\nsource,a\nsource,target\na,target")).links) == 3


def test_every_row_starts_with_a_hash(file):
    for text in (HEADER + "#1,#3,0.1\n#2,#3,0.1", f"id,{HEADER}#7,#1,#3,0.1\n#8,#2,#3,0.1"):
        result = exact(file("csv", text), ["#1", "#2"])
        assert (result.value, result.warnings) == (approx(0.19), [])


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Failure probability (%)", "0.1 0.2% 0.5"),
        ("Failure probability \uff08\uff05\uff09", "0.1 0.2 0.5"),
        ('"Failure\nprobability, in per cent"', "0.1 0.2 0.5"),
        ("failure_probability [‰]", "1 2 5"),
        ("failure_probability_ppm", "1000 2000 5000"),
    ],
)
def test_a_column_has_the_unit_that_its_heading_names(file, heading, cells):
    rows = "Plant,Hub,{}\nHub,Town,{}\nPlant,Town,{}".format(*cells.split())
    assert exact(file("csv", f"source,target,{heading}\n{rows}"), ["Plant", "Town"]).value == approx(1.499e-5)
    assert load(file("graphml", graphml(key("Failure probability (%)"), edge(q=5)))).failure_probabilities == [0.05]


def test_a_quoted_cell_may_have_several_lines(file):
    text = f'note,{HEADER}"relaid\n\n# in 2019\nx,a,b,0.5",a,b,0.1\n,a,b,0.2\n,a,b,2'
    with pytest.raises(InputError, match="line 7"):
        load(file("csv", text))
    assert load(file("csv", text[:-1] + "1")).failure_probabilities.tolist() == [0.1, 0.2, 1]


def detour(one, other):
    return [("Plant", one, 0.01), (other, "Town", 0.01), ("Plant", "Town", 0.01)]


@pytest.mark.parametrize(
    ("one", "other"),
    [("1", "1.0"), ("Pump house", "Pump\u00a0house"), ("a b", "a  b"), ("Pump", "Pump\u200b"), ("Köln", "Ko\u0308ln")],
)
def test_spellings_that_only_a_program_tells_apart_are_one_node(file, one, other):
    table = file("csv", HEADER + "\n".join(",".join(map(str, link)) for link in detour(one, other)))
    assert exact(table, ["Plant", "Town"]).value == exact(table, ["Plant", other]).value == approx(0.000199)


@pytest.mark.parametrize(
    ("one", "other"), [("Pump house", "Pump House"), ("Straße", "STRASSE"), ("07", "7"), (1, "1"), ("Hut", "Hut.")]
)
def test_names_that_may_be_one_node_are_refused_unless_both_are_declared(one, other):
    with pytest.raises(InputError, match=f"{one!r} and {other!r} may be one node or two"):
        Network(detour(one, other))
    graph = networkx.Graph()
    graph.add_weighted_edges_from(detour(one, other), "failure_probability")
    result = exact(graph, ["Plant", "Town"])
    assert result.value == approx(0.01) and "declared as different nodes" in result.warnings[0]


def test_a_column_of_units_counts_where_it_is_that_of_a_probability(tmp_path):
    (tmp_path / "n.csv").write_text("source,target,failure_probability,Unit\nA,B,2,%\nB,C,5,ppm\nA,C,0.5,km")
    assert load(tmp_path / "n.csv").failure_probabilities == approx([0.02, 5e-6, 0.5])


def test_warnings_are_few_and_only_where_names_differ():
    links = [(f"n{i}", f"N{i}", 0.1) for i in range(50)]
    assert len(exact(Network(links, ["n0", "N0"], labels={x: None for link in links for x in link[:2]})).warnings) == 11
    labelled = Network([("a", "b", 0.1), ("b", "c", 0.1)], ["id:a", "id:b"], labels={"a": "A", "b": "x", "c": "x"})
    assert exact(labelled).warnings == [] and exact("mm1b").nodes is None
    assert len(Network([("1.1", "1.10", 0.1)]).nodes) == 2


def test_a_legacy_code_page_keeps_names_apart_and_is_named_where_it_matters(tmp_path):
    (tmp_path / "n.csv").write_text(f"{HEADER}A,Köln,0.1\nKäln,B,0.1\nA,B,0.1", "cp1252")
    assert exact(tmp_path / "n.csv", ["A", "B"]).value == approx(0.1)
    with pytest.raises(InputError, match="not in UTF-8"):
        exact(tmp_path / "n.csv", ["A", "Köln"])


def test_a_long_text_is_read_quickly(file):
    """Time that grew with the square of the length would be minutes."""
    lines = "a &amp; b\n" * 200_000
    gml = f'graph [ note "{lines}" {NODES} edge [ source 0 target 1 failure_probability 0.1 ] ]'
    for path in (file("gml", gml), file("graphml", graphml(Q, edge(note=lines, q=0.1)))):
        start = time.process_time()
        assert load(path).failure_probabilities.tolist() == [0.1] and time.process_time() - start < 10

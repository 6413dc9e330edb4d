import itertools
import json
import math

import networkx
import numpy as np
import pytest
from hypothesis import given, settings
from support import EXAMPLES, REFERENCE, agrees, approx, public_file, seeds

import jaxrare
from jaxrare import InputError, Network, disjoint_paths, estimate, exact, load
from jaxrare.families.networks.model import terminals_of

BRIDGE = "source,target,failure_probability\nä,b,0.1\nä,b,0.2\nb,ö,0.3\n"
BRIDGE_VALUE = 0.02 + 0.98 * 0.3


def random_network(seed, decades=1):
    random = np.random.default_rng(seed)
    chances = 10.0 ** -random.uniform(0.1, decades, 10)
    chances[random.uniform(size=10) < 0.05] = random.integers(2)
    links = [(*ends, q) for ends, q in zip(random.integers(0, 5, (10, 2)).tolist(), chances, strict=True)]
    return Network(links, range(random.integers(2, 5)), labels=dict.fromkeys(range(5)))


def by_enumeration(network):
    total, chances = 0.0, network.failure_probabilities
    for failed in map(np.array, itertools.product([False, True], repeat=len(chances))):
        graph = networkx.Graph([(0, 0), *network.links[~failed].tolist()])
        if not set(terminals_of(network).tolist()) <= networkx.node_connected_component(graph, 0):
            total += np.where(failed, chances, 1 - chances).prod()
    return total


@given(seeds)
def test_exact_agrees_with_enumeration(seed):
    network = random_network(seed, 6)
    assert exact(network).value == approx(by_enumeration(network))


@pytest.mark.slow
@settings(max_examples=2)
@given(seeds)
def test_every_method_on_random_networks(seed):
    network = random_network(seed)
    for method in ("crude", "disjoint-paths", "zva"):
        result, value = estimate(network, method=method, paths=4000, key=seed), by_enumeration(network)
        assert result.paths == 0 or agrees(result, math.log10(value), result.exact["rel_error_per_path"])
        assert result.paths or result.estimate == approx(value)


@pytest.mark.parametrize("case", REFERENCE["networks"], ids=lambda case: case["model"])
@pytest.mark.slow_after_first
def test_the_dodecahedron(case):
    q = float(case["model"][13:17])
    for network in (
        load("dodecahedron", const={"q": q}),
        load(EXAMPLES / "dodecahedron-1e-2.csv", terminals=case["terminals"], failure_probability=q),
    ):
        assert exact(network).value == approx(case["value"])
    result = estimate(network, rel_error=0.02, paths=1e9, key=0)
    assert agrees(result, math.log10(case["value"]), result.exact["rel_error_per_path"]) and result.verdict == "ok"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_public_networks():
    for case in json.loads(public_file("values.json").read_text())["networks"]:
        network = load(public_file(case["model"]), terminals=case["terminals"], failure_probability=1e-4)
        result = estimate(network, rel_error=0.02, paths=1e9, key=0)
        assert result.exact["value"] == approx(case["value"], 1e-8) and result.verdict == "ok"
        assert agrees(result, math.log10(case["value"]), result.exact["rel_error_per_path"])


def test_skipping_is_efficient_though_its_error_grows():
    mild, rare = (
        estimate("dodecahedron", const={"q": q}, method="disjoint-paths", paths=2e5, key=0) for q in (1e-2, 1e-6)
    )
    assert rare.virtual_paths > 2**63 and json.loads(json.dumps(rare.to_dict()))["virtual_paths"] == rare.virtual_paths
    assert rare.estimate == approx(rare.hits / rare.virtual_paths, rel=1e-4) == approx(2e-18, rel=0.08)
    assert (
        rare.rel_error_per_virtual_path == approx(2e-18**-0.5, rel=0.05)
        and rare.rel_error_per_path < 1.2 * mild.rel_error_per_path
    )


def test_where_theorem_1_fails_cuts_keep_the_error_bounded():
    def network(eps):
        # The two disjoint paths each have a weak link, but no cut has two.
        return Network(
            [("s", "a", eps), ("s", "b", eps**2), ("a", "t", eps**2), ("b", "t", eps), ("a", "b", eps**2)], ["s", "t"]
        )

    found = disjoint_paths(network(1e-3))
    assert (found.path_order, found.cut_order, found.holds) == (2, 3, False) and disjoint_paths("dodecahedron").holds
    for eps in (1e-3, 1e-9):
        result = estimate(network(eps), paths=4000, key=0)
        assert result.exact["rel_error_per_path"] <= 1 and result.estimate == approx(2 * eps**3, rel=0.05)


def test_graphs_and_their_files(tmp_path):
    graph = networkx.MultiGraph()
    graph.add_nodes_from([(0, {"label": "ä"}), (1, {"label": "b"}), (2, {"label": "ö"}), (3, {"label": "b"})])
    graph.add_edges_from((*ends, {"failure_probability": q}) for *ends, q in [(0, 1, 0.1), (0, 1, 0.2), (1, 2, 0.3)])
    networkx.write_graphml(graph, tmp_path / "n.graphml")
    networkx.write_gml(networkx.relabel_nodes(graph, {0: "ä", 2: "ö"}), tmp_path / "n.gml")
    for model in (graph, tmp_path / "n.graphml", tmp_path / "n.gml"):
        assert exact(model, ["ä", "ö"]).value == approx(BRIDGE_VALUE) == exact(model, ["0", "id:2"]).value
        assert estimate(model, ["ä", 3], key=0).interval == (1, 1) == (exact(model, ["ä", 3]).value, 1)
    for terminals, message in (
        (["ä", "b"], "ambiguous.*id:1"),
        (["ä", "0"], "repeated"),
        (["ä", "z"], "Unknown terminal"),
        (["ä"], "two or more"),
        (None, "--terminals"),
    ):
        with pytest.raises(InputError, match=message):
            exact(graph, terminals)
    found = jaxrare.study(graph, ["ä", "ö"], sweep={"failure_probability": [0.1, 0.01]}, replications=3, key=0)
    assert 10 ** found.points[1]["log10_exact"] == approx(0.01 + 0.99 * 1e-4)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (BRIDGE, "utf-16"),
        (
            "My network;;\n\n" + BRIDGE.replace(",", ";").replace(".", ",").replace("source", "SOURCE") + ";;\n",
            "utf-8-sig",
        ),
        ('Failure Probability\tnote\tTarget\tSource\n10%\t\tb\tä\n"0,2"\tx\tb\tä\n3E-1\t\tö\tb\r\n', "utf-8"),
    ],
)
def test_spellings_of_a_csv_file(tmp_path, text, encoding):
    (tmp_path / "n.csv").write_text(text, encoding)
    assert exact(tmp_path / "n.csv", ["ä", "ö"]).value == approx(BRIDGE_VALUE)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("n.csv", BRIDGE.replace("0.3", "1.3"), "line 4: .*from 0 to 1"),
        ("n.csv", BRIDGE.replace("0.3", "0,3"), "line 4: .*decimal commas"),
        ("n.csv", BRIDGE.replace("0.3", ""), "line 4: .*lacks"),
        ("n.csv", "a,b,0.1", "no header"),
        ("n.csv", "source,target\nä,ö", "--failure-probability"),
        ("n.gml", "graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 3: .*no node's id"),
        ("n.gml", "graph [ directed 1 ]", "directed"),
        ("n.gml", "graph [ node [", "truncated"),
        ("n.gml", "a [ " * 999, "nested"),
        ("n.graphml", '<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
        ("n.graphml", "<graphml>\n<graph>", "line 2: not well-formed"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        exact(tmp_path / name, ["ä", "ö"])

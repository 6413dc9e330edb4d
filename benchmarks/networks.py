"""Crude sampling of the dodecahedron, in networks a second, beside a networkx loop on the same cores."""

import multiprocessing
import random
import statistics
from concurrent.futures import ProcessPoolExecutor

import networkx

CHANCE = 0.1


def loop(paths, seed):
    graph, draw, failures = networkx.dodecahedral_graph(), random.Random(seed).random, 0
    links = list(graph.edges)
    for _ in range(paths):
        failed = [link for link in links if draw() < CHANCE]
        graph.remove_edges_from(failed)
        failures += not networkx.has_path(graph, 0, 15)
        graph.add_edges_from(failed)
    return failures


if __name__ == "__main__":
    import jaxrare

    jaxrare.use_all_cores()
    from baselines import CORES, Totals
    from harness import check_mean, engine, machine, median_ratio, rates_in_turns

    from jaxrare.engine import Moments
    from jaxrare.families.networks.methods import network_sampler

    network = jaxrare.load("dodecahedron", const={"q": CHANCE})
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:

        def in_processes(paths):
            return Totals(paths, sum(pool.map(loop, [paths // CORES] * CORES, range(CORES))), None)

        in_processes(10**4)
        runs = {"jaxrare": engine(network_sampler(network, None), Moments()), "networkx": in_processes}
        rates, last = rates_in_turns(runs, 1, 5)
    value = jaxrare.exact(network).value
    print(f"{machine()}\n\n| | million networks/s | × networkx (target 100) |\n|---|---|---|")
    for name, measured in rates.items():
        check_mean(name, *last[name], value, value**-0.5)
        print(f"| {name} | {statistics.median(measured) / 1e6:.3g} | {median_ratio(measured, rates['networkx']):.0f} |")

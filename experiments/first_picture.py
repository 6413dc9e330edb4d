"""Draws docs/images/paths.png: paths of a queue as it is, and under importance sampling."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxrare
from jaxrare.engine import RecordedPaths, chain_sampler, simulate

PLACES, ARRIVAL, PATHS, STEPS = 20, 0.25, 25, 80

queue = jaxrare.mm1b(PLACES, ARRIVAL)
titles = {
    "crude": f"As it is: one path in {1 / jaxrare.exact(queue).value:,.0f} overflows",
    "swap": "Under importance sampling: most do, and each gets a weight",
}
figure = Figure(figsize=(10, 3.2), layout="constrained")
for axes, (proposal, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
    sampler = chain_sampler(queue, proposal=proposal, paths=0)
    recorded = simulate(sampler, RecordedPaths(PATHS, STEPS), key=0, paths=PATHS).summary
    for transitions in recorded.transitions:
        customers = np.append(1, sampler.destination[transitions[transitions >= 0]])
        axes.plot(customers, color="tab:red" if customers[-1] == PLACES else "tab:blue", alpha=0.5, linewidth=1)
    axes.axhline(PLACES, color="black", linestyle="--", linewidth=1)
    axes.set(xlabel="step", xlim=(0, STEPS), yticks=range(0, PLACES + 1, 5))
    axes.set_title(title, fontsize="medium")
figure.axes[0].set_ylabel("customers in the queue")
figure.savefig(Path(__file__).parents[1] / "docs/images/paths.png", dpi=100)

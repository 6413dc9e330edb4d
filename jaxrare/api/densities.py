"""The density of one jump under the zero-variance measure, and under the samplers that imitate it."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxrare.api.load import Constants, ModelSource, load
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES, ENUMERATION_WORK, listed
from jaxrare.families.markov.methods.zero_variance import ONE_TERM, POLYNOMIAL, Approximation
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.proposals.proposal import bind
from jaxrare.families.markov.proposals.schemes import BalancedOptions
from jaxrare.families.markov.readers.questions import Question, markov_chain, question_of
from jaxrare.families.markov.samplers.time_table import PowerSeries
from jaxrare.families.markov.solvers.uniformisation import log_timed
from jaxrare.methods.planner import Job
from jaxrare.numerics.logs import log_sum
from jaxrare.paths.status import HIT
from jaxrare.runtime.budget import NO_LIMIT, Budget
from jaxrare.runtime.errors import InputError, shown, whole_number
from jaxrare.runtime.files import PathLike, write_png
from jaxrare.runtime.report import Report


@dataclass(frozen=True, eq=False)
class Densities(Report):
    """At each of the `delays`, the density of making this jump then. Each integrates to the jump's probability."""

    jump: str
    delays: np.ndarray
    zero_variance: np.ndarray
    one_term: np.ndarray
    polynomial: np.ndarray
    forcing_bfb: np.ndarray

    def figure(self, *, size: tuple[float, float] | None = None, axes: Any = None) -> Any:
        """In a new Matplotlib figure of this `size` in inches, or on your `axes`."""
        from jaxrare.api.figures import densities_figure
        from jaxrare.report.axes import Canvas

        curves = {
            "zero variance": self.zero_variance,
            "one-term approximation": self.one_term,
            "polynomial approximation": self.polynomial,
            "forcing with BFB": self.forcing_bfb,
        }
        return densities_figure(Canvas(size, axes), self.jump, self.delays, curves)

    def plot(self, path: PathLike) -> None:
        """Draw the figure as a PNG file."""
        write_png(self.figure(), path)


def densities(
    model: ModelSource,
    question: Question = None,
    *,
    source: int | dict[str, int],
    destination: int | dict[str, int],
    const: Constants = None,
    points: int = 200,
    max_states: int = DEFAULT_MAX_STATES,
) -> Densities:
    """The zero-variance density λ(x, y) exp(−λ(x) δ) μ(y, T − δ) / μ(x, T), with the whole time bound T left.

    `source` and `destination` are states: a chain's numbers, or {variable: value}.
    """
    loaded, points = load(model, const=const), whole_number("points", points, 2, 10**4)
    reach = question_of(loaded, question)
    if not isinstance(reach, Reach) or reach.time is None or reach.weak:
        raise InputError("Densities are for reaching a target within a time, in a CTMC.")
    chain = listed(loaded, reach, max_states, Budget(ENUMERATION_WORK))
    problem, biased = bind(chain, reach, BalancedOptions().biasing(chain))
    ends = problem.source == _state(chain, source), problem.destination == _state(chain, destination)
    if not np.any(found := ends[0] & ends[1] & problem.useful):
        raise InputError(f"No path to the target jumps from {shown(source)} to {shown(destination)}.")
    assert problem.timing is not None
    entry, left = int(np.argmax(found)), reach.time * (np.arange(points) + 0.5) / points
    row, successor, delays = problem.row[entry], problem.successor[entry], reach.time - left
    rate, logs = problem.timing.rate[row], log_timed(problem, np.append(left, reach.time), Budget())
    holding = math.log(rate) - rate * delays
    after = 0.0 if successor == -HIT else logs[:-1, successor]
    ideal = problem.probability[entry] * np.exp(holding + after - logs[-1, row])
    forced = -math.expm1(-rate * reach.time) if chain.start[problem.states[row]] else 1.0
    job = Job(markov_chain(loaded), reach, None, max_states, NO_LIMIT, np.zeros(2, np.uint32))
    samplers = (Approximation(form=form).series(job, problem)[0] for form in (ONE_TERM, POLYNOMIAL))
    series = (_series_density(sampler, problem, entry, left) for sampler in samplers)
    columns = delays, ideal, *series, biased[entry] * np.exp(holding) / forced
    return Densities(problem.describe(entry), *(column[::-1] for column in columns))


def _series_density(series: PowerSeries, problem: Problem, entry: int, left: np.ndarray) -> np.ndarray:
    jumps, row = series.jumps, problem.row[entry]
    span, jump = slice(jumps.offsets[row], jumps.offsets[row + 1]), np.searchsorted(jumps.entry, entry)
    with jax.enable_x64():
        powers, terms = jax.device_get(series.terms(jumps.node[span], series.log_horizon))
        after = log_sum(np.asarray(series.terms(jumps.node[jump], np.log(left)[:, None])[1]))
    total = log_sum((jumps.log_rate[span, None] + terms + series.log_horizon - np.log(powers + 1)).ravel())
    return np.exp(jumps.log_rate[jump] + after - total)


def _state(chain: Chain, state: object) -> int:
    if not isinstance(state, dict):
        return whole_number("A state", state, 0, chain.states - 1)
    if state.keys() == chain.variables.keys():
        for number in np.flatnonzero(np.all([chain.variables[name] == x for name, x in state.items()], axis=0))[:1]:
            return int(number)
    raise InputError(f"There is no state {shown(state)}; the variables are {', '.join(chain.variables)}.")

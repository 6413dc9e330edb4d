"""The search of one process: rounds of populations that explore its margins, with a guide fitted after each.

The rounds end once the search finds nothing that the guide would lose, and learning on would cost more than it saves.
"""

import math
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled

from jaxrare.families.processes.dynamics import Dynamics
from jaxrare.families.processes.fitting import fitted
from jaxrare.families.processes.guide import Guide, blank_guide, first_state
from jaxrare.families.processes.instantons import Instantons, instantons_of, no_instantons
from jaxrare.families.processes.noise.aims import first_aims, work_of_aiming
from jaxrare.families.processes.noise.rare_sides import RareSides, search_sides, sides_to_search
from jaxrare.families.processes.noise.side_laws import side_laws
from jaxrare.families.processes.population import Splitting, Task
from jaxrare.families.processes.runner import (
    Ended,
    PopulationRunner,
    Snapshot,
    refuse_faults,
    states_met,
    step_work,
    tape_shapes,
)
from jaxrare.hardware.backends import compiler_options
from jaxrare.hardware.clock import Clock
from jaxrare.methods.repetitions import Repetition
from jaxrare.methods.sources import Populations
from jaxrare.numerics.logs import log
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.runner import Settings
from jaxrare.runtime.peers import gather, passed
from jaxrare.runtime.progress import Show


@dataclass(frozen=True)
class _Tuning:
    # The particles of a population: at most so many, with at most so many numbers, and so many steps in all.
    size: int = 2048
    smallest_size: int = 256
    most_numbers: int = 2**17
    most_steps: float = 4e6
    # And with at most this work for one step of them all, in rough nanoseconds.
    step_work: float = 3.2e6
    # A round has so many populations that search, and so many that run as those of the sample will.
    searching: int = 4
    trials: int = 2
    # Cheap trials are repeated up to so many times, since two seldom show a heavy tail.
    most_trials: int = 32
    most_rounds: int = 8
    # Short paths are resampled too seldom for a small population to follow a chain of rare steps. But they are cheap,
    # so the last search is made larger by one of these factors, within this work and share of a time limit, and
    # with at most so many numbers.
    growths: tuple[int, ...] = 32, 16, 8
    large_numbers: int = 2**20
    large_work: float = 2e9
    large_share: float = 0.04
    # It may spend the work of so many steps on aiming each draw.
    most_aiming: float = 2.0
    # The share of a search's particles that follow its margins, and the same before the first round. Of the others, a
    # share follows the committor.
    search_share: float = 0.5
    first_search_share: float = 0.2
    committor_share: float = 0.75
    # A weight under this share of the answer cannot matter. Until there is a hit, these floors are tried in turn.
    floor: float = 1e-4
    first_floors: tuple[float, ...] = 1e-16, 1e-30, 1e-60, 1e-120, 1e-240
    # Segments are sized so that each loses about so many nats of effective size.
    loss: float = 0.3
    longest_segment: int = 16
    # Without a horizon, the first populations are taped as if they took so many steps.
    first_time: int = 64
    # A side of a condition is common if a step has had this weight there.
    common: float = 0.01
    # The guide has not yet learned a part of the event that is above this share of the answer.
    hidden: float = 0.03
    # Another round is run if a sample would cost this many rounds, and the last one cut that cost to this share.
    worthwhile: float = 2.0
    progress: float = 0.7
    far_dearer: float = 2.5
    # The work of a fit, of all rounds, and of one population, in rough nanoseconds; and their shares of a time limit.
    fit_work: float = 1.5e9
    learning_work: float = 1.2e11
    learning_share: float = 0.7
    population_work: float = 3e10
    population_share: float = 0.15


_TUNING = _Tuning()
# Those of a sample.
FEWEST_REPETITIONS = 20


class GuideParts(NamedTuple):
    """Without a `committor`, no guide is fitted, and particles follow the score. Without a `control`, none is steered.
    A guide that has only its instantons will do, unless it `must_be_fitted`.
    """

    committor: bool = True
    control: bool = True
    must_be_fitted: bool = False


class Round(NamedTuple):
    """Its populations had this `guide`, which may have been `fitted`. One has `searched` each group of margins.
    Once the round is chosen, large ones may take their place, which have the `large_keys`.
    """

    guide: Guide
    is_fitted: bool
    searched: list[Ended]
    trials: list[Ended]
    large_keys: np.ndarray | None = None

    @property
    def estimate(self) -> float:
        """A hidden part may be seen by one group alone."""
        return (
            float(np.mean([each.estimate - each.record.hidden for each in self.searched + self.trials])) + self.hidden
        )

    @property
    def hidden(self) -> float:
        return max(float(each.record.hidden) for each in self.searched)

    @property
    def hides_a_part(self) -> bool:
        return self.hidden > _TUNING.hidden * self.estimate

    @property
    def variance(self) -> float:
        """Of a trial. Its own figure cannot see a part that it missed, so the others' spread counts too, by half."""
        estimates = np.array([each.estimate for each in self.searched + self.trials])
        spread = (estimates / estimates.mean()).var(ddof=1) if estimates.any() else 1.0
        return min(max(float(np.mean([each.variance for each in self.trials])), spread / 2), 1.0)

    @property
    def cost(self) -> float:
        """The work of a sample to ±5%. A variance near 1 says only that it is large."""
        return 1600 * self.variance / max(1 - self.variance, 1e-3) * float(np.mean([each.work for each in self.trials]))

    @property
    def work(self) -> float:
        return sum(each.work for each in self.searched + self.trials) + _TUNING.fit_work


class ProcessSearch:
    """It depends on `key_data` alone, so the runs of a study share it. Needs float64."""

    def __init__(self, dynamics: Dynamics, key_data: np.ndarray, parts: GuideParts) -> None:
        self.dynamics, self._key_data, self.lock = dynamics, key_data, threading.RLock()
        self._parts = parts
        numbers = max(sum(leaf.size for leaf in dynamics.start.leaves), dynamics.program.size)
        self._numbers = numbers
        fitting = min(_TUNING.most_numbers / numbers, _TUNING.most_steps / (dynamics.program.steps or 1))
        fitting = min(fitting, max(_TUNING.step_work / step_work(dynamics), _TUNING.size / 2))
        self.size = int(np.clip(2 ** math.floor(math.log2(fitting)), _TUNING.smallest_size, _TUNING.size))
        # The instantons' evidence is one more margin.
        self._margin_count = len(dynamics.margin_names()) + 1
        self.first, self.rounds = list[Ended](), list[Round]()
        self.answer, self.floor = 0.0, _TUNING.first_floors[0]
        self._instantons: Instantons | None = None
        self._fit: Future[Compiled] | None = None
        self._large_runner: PopulationRunner | None = None
        self.rare_sides = RareSides([], {}, set())
        self._is_fitted, self._populations = False, 0
        # So many of the first rounds came before a large search found a hidden part.
        self._outdated = 0
        # The steps of the longest path, and those of a segment in a search and in a sample.
        self._time = dynamics.program.steps or _TUNING.first_time
        self._searching_segment = self._segment = int(np.clip(self._time // 200, 1, _TUNING.longest_segment))

    def instantons(self, clock: Clock) -> Instantons:
        with self.lock:
            if self._instantons is None:
                found = instantons_of(self.dynamics, self._key_data, clock) if self._parts.control else None
                self._instantons = found or no_instantons(self.dynamics)
            return self._instantons

    def begin(self, settings: Settings, clock: Clock) -> None:
        """The first populations, which search no margin but the score. They give a rough `answer`."""
        with self.lock:
            if self.first:
                return
            self.guide = blank_guide(self.dynamics, self.instantons(clock))
            self._aims = first_aims(self.dynamics, clock)
            self._max_steps = settings.at_least(self.dynamics.program.steps or 1).max_steps
            # Every process runs the same populations, and must look at the time as often.
            devices = min(int(each) for (each,) in gather("devices", [len(settings.local_devices)]))
            self._devices = settings.local_devices[:devices]
            self._runner = PopulationRunner(self.size, self._devices, clock, _TUNING.searching)
            if self._parts.must_be_fitted or (self._parts.committor and not self.guide.instantons.count):
                self._compile_fit()
            first = list[Ended]()
            for self.floor in _TUNING.first_floors:
                first += (latest := self.run([[0]] * _TUNING.trials, clock, _TUNING.first_search_share))
                if any(each.estimate for each in latest) or passed(clock.deadline):
                    break
            self.first = _untaped(first)
            self._update(float(np.mean([each.estimate for each in latest])), latest, latest)

    def learn(self, settings: Settings, clock: Clock, show: Show) -> Round:
        """The best round. Its guide is the search's from then on."""
        with self.lock:
            self.begin(settings, clock)
            if not self.rounds and (size := self._large_size(clock)):
                self._large_runner = PopulationRunner(size, self._devices, clock, _TUNING.searching, self.size)
                self._large_runner.compile_ahead(self._model_for(self._large_runner), self._task([], 0.0, 0.0))
            while "best" not in vars(self):
                show(f"learning: round {len(self.rounds) + 1}", None)
                searched, trials = self._searched(clock), self._trials(clock)
                self.rounds.append(Round(self.guide, self._is_fitted, _untaped(searched), _untaped(trials)))
                self._update(self.rounds[-1].estimate, searched, trials)
                if self._is_done(clock):
                    best = self._best_round(clock)
                    if best.large_keys is None or not best.hides_a_part or self._cannot_go_on(clock):
                        self.best = best
                        break
                    # The population that found the most is run again, for its tape.
                    worst = int(np.argmax([each.record.hidden for each in best.searched]))
                    (searched[worst],) = self.search_again([self.groups[worst]], best.large_keys[[worst]], clock, True)
                    self._outdated = len(self.rounds)
                    self._update(best.estimate, searched, trials)
                # The largest trial shows where the committor is too low.
                learned_from = [*searched, trials[0], max(trials[1:], key=attrgetter("estimate"))]
                self._refit([each.tape for each in learned_from], clock)
            return self.best

    def _searched(self, clock: Clock) -> list[Ended]:
        """The first search gives the states from which rare sides are weighed. It is run again if that adds a law."""
        searched = self.run(self.groups, clock)
        sides = sides_to_search(self.dynamics.program, rare_sides(self.first), self.guide.instantons.count > 0)
        if self.rounds or not sides or passed(clock.deadline):
            return searched
        (key_data,), floor, met = self._next_keys(1), self.floor / self._time, states_met(searched)
        self.rare_sides = search_sides(self.dynamics, met, sides, floor, key_data, self._devices, clock)
        return self.run(self.groups, clock) if self.rare_sides.laws else searched

    def _best_round(self, clock: Clock) -> Round:
        """With a large search in place of its own, if there can be one. Its guide becomes the search's."""
        sound = (place for place in range(self._outdated, len(self.rounds)) if self._is_sound(self.rounds[place]))
        place = min(sound, key=lambda place: self.rounds[place].cost, default=-1)
        best = self.rounds[place]
        self.guide, self._is_fitted = best.guide, best.is_fitted
        if self._large_runner is not None and not passed(clock.deadline):
            keys = self._next_keys(len(self.groups))
            self.rounds[place] = best._replace(searched=self.search_again(self.groups, keys, clock), large_keys=keys)
        return self.rounds[place]

    def _next_keys(self, count: int) -> np.ndarray:
        self._populations += count
        return fold_in(self._key_data, 1 + np.arange(self._populations - count, self._populations))

    def _large_size(self, clock: Clock) -> int | None:
        """None if paths are too long for it, or if there is only the score to search."""
        if len(self._margins()) == 1 + bool(self.guide.instantons.count):
            return None
        allowed = clock.limit.work(_TUNING.large_share, _TUNING.large_work)
        work = _TUNING.searching * max(each.work for each in self.first)
        most = min(allowed / work, _TUNING.large_numbers / (self.size * self._numbers))
        return next((growth * self.size for growth in _TUNING.growths if growth <= most), None)

    def run(self, groups: list[list[int]], clock: Clock, search_share: float = _TUNING.search_share) -> list[Ended]:
        """A taped population for each group of margins. Either all groups have some, or none has."""
        return self._run_on(self._runner, groups, self._next_keys(len(groups)), clock, search_share, is_taped=True)

    def search_again(
        self, groups: list[list[int]], keys: np.ndarray, clock: Clock, is_taped: bool = False
    ) -> list[Ended]:
        """With populations as large as the best round's."""
        return self._run_on(self._large_runner or self._runner, groups, keys, clock, _TUNING.search_share, is_taped)

    def _run_on(
        self,
        runner: PopulationRunner,
        groups: list[list[int]],
        keys: np.ndarray,
        clock: Clock,
        search_share: float,
        is_taped: bool,
    ) -> list[Ended]:
        most_work = clock.limit.work(_TUNING.population_share, _TUNING.population_work)
        tasks = [self._task(group, search_share, most_work) for group in groups]
        expected = self._time // int(tasks[0].segment) + 2 if is_taped else None
        ended = runner.run(self._model_for(runner), tasks, keys, clock.deadline, expected)
        for each in ended:
            refuse_faults(self.dynamics, each, self.answer)
        return ended

    @property
    def _model(self) -> Splitting:
        program, laws = self.dynamics.program, None
        if sides_to_search(program, range(2 * len(program.sites)), self.guide.instantons.count > 0):
            laws = side_laws(self.rare_sides.laws, program.size, self._time)
        return Splitting(self.dynamics, self.guide, self._aims, laws)

    def _model_for(self, runner: PopulationRunner) -> Splitting:
        """A large search aims by the state, if that is cheap."""
        aiming = work_of_aiming(self.dynamics)
        is_cheap = aiming is not None and aiming < _TUNING.most_aiming * step_work(self.dynamics)
        return replace(self._model, aims_by_state=is_cheap and runner is self._large_runner)

    def _trials(self, clock: Clock) -> list[Ended]:
        trials = self.run([[]] * _TUNING.trials, clock)
        count = min(int(_TUNING.fit_work / 2 / trials[0].work), _TUNING.most_trials) if self._is_fitted else 0
        return trials + self.run([[]] * (count - len(trials)), clock) if count > len(trials) else trials

    def runner_for(self, size: int, settings: Settings, clock: Clock) -> PopulationRunner:
        """For a sample. It is the search's own if that can serve, since that is compiled."""
        if size == self.size and len(settings.local_devices) == self._runner.width:
            return self._runner
        return PopulationRunner(size, settings.local_devices, clock)

    def repetitions(self, runner: PopulationRunner, keys: np.ndarray) -> list[Repetition]:
        return [repetition_of(each, runner.size) for each in self.populations(runner, keys)]

    def populations(self, runner: PopulationRunner, keys: np.ndarray) -> list[Ended]:
        """Those of a sample. None is stopped, since the long ones are not like the others."""
        task = self._task([], 0.0, 4 * _TUNING.population_work)
        ended = runner.run(self._model, [task] * len(keys), keys, math.inf)
        for each in ended:
            refuse_faults(self.dynamics, each, self.answer)
        return ended

    def source(self, size: int) -> Populations:
        """Those of a sample again. They may be run for a model whose paths are longer."""
        task, searching = (
            self._task(group, _TUNING.search_share, _TUNING.population_work) for group in ([], self.groups[-1])
        )
        work = self.best.trials[0].work / (self.size * int(self.best.trials[0].record.time))
        return Populations(self._model, size, lambda key_data: task, work, searching=searching)

    @cached_property
    def groups(self) -> list[list[int]]:
        """The last has all the margins, so that it can follow a chain of conditions link by link."""
        margins, others = self._margins(), _TUNING.searching - 1
        return [*(margins[first::others] or [margins[first % len(margins)]] for first in range(others)), margins]

    def _margins(self) -> list[int]:
        """The state's, and those of the conditions that have a rare side. Of equal ones, only the first is searched."""
        sites, samples = self.dynamics.program.sites, np.hstack([each.margins for each in self.first])
        own = self._margin_count - 1 - len(sites)
        wanted = [*range(own), *(own + number for number in rare_sites(self.first) if sites[number].reads_state)]
        wanted += [self._margin_count - 1] * bool(self.guide.instantons.count)
        with np.errstate(all="ignore"):
            is_same = np.abs(np.corrcoef(np.nan_to_num(samples[wanted], posinf=0, neginf=0))) > 1 - 1e-9
        return [margin for place, margin in enumerate(wanted) if not is_same[place, :place].any()]

    def _cannot_go_on(self, clock: Clock) -> bool:
        latest, spent = self.rounds[-1], sum(each.work for each in self.rounds)
        affordable = clock.limit.work(_TUNING.learning_share, _TUNING.learning_work)
        # Before any fit, a sample would be of little use.
        reserved = FEWEST_REPETITIONS * latest.trials[0].work * self._is_fitted
        is_spent = spent + latest.work > min(affordable, clock.limit.work(1) - reserved)
        if is_spent or len(self.rounds) >= _TUNING.most_rounds or passed(clock.deadline):
            return True
        return not self._parts.committor or not self.answer

    def _is_done(self, clock: Clock) -> bool:
        latest, spent = self.rounds[-1], sum(each.work for each in self.rounds)
        if self._cannot_go_on(clock):
            return True
        if not self._is_sound(latest):
            return False
        costs = [each.cost for each in self.rounds[self._outdated :]]
        # While a sample would cost far more than learning has, learning gets a second chance.
        patience = 1 if min(costs) < _TUNING.far_dearer * spent else 2
        has_stalled = len(costs) > patience + 1 and min(costs[-patience:]) > _TUNING.progress * min(costs[:-patience])
        return costs[-1] < _TUNING.worthwhile * latest.work or has_stalled

    def _is_sound(self, one: Round) -> bool:
        """Whether its guide hides little, and finds what the latest one does."""
        has_ended = not any(each.early for each in one.searched + one.trials)
        finds_all = not one.hides_a_part and one.estimate > _TUNING.progress * self.answer
        return has_ended and finds_all and (one.is_fitted or not self._parts.must_be_fitted)

    def _compile_fit(self) -> "Future[Compiled]":
        """In a thread of its own, while the populations are compiled and run."""
        if self._fit is None:
            first = jax.eval_shape(first_state, self.dynamics, self.guide)
            tape = tape_shapes(first, _TUNING.searching + _TUNING.trials, self.size)
            lowered = fitted.lower(self.dynamics, self.guide, tape, np.float64(1), np.True_, np.uint64(0))
            pool = ThreadPoolExecutor(1)
            self._fit = pool.submit(lowered.compile, compiler_options())
            pool.shutdown(wait=False)
        return self._fit

    def _refit(self, tapes: list[Snapshot | None], clock: Clock) -> None:
        with clock.counting_compilation():
            fit = self._compile_fit().result()
        tape = jax.tree.map(lambda *parts: np.stack(parts), *tapes)
        seed = np.uint64(fold_in(self._key_data, self._populations)[0])
        guide = fit(self.dynamics, self.guide, tape, np.float64(self.answer), np.bool_(not self._is_fitted), seed)
        self.guide, self._is_fitted = jax.device_get(guide), True

    def _update(self, answer: float, searched: list[Ended], trials: list[Ended]) -> None:
        if answer:
            self.answer, self.floor = answer, _TUNING.floor * answer
        reach = max(self.guide.reach, math.sqrt(-2 * math.log(self.floor)) + 1)
        self.guide = self.guide._replace(reach=np.float64(reach))
        self._time = self.dynamics.program.steps or max(int(each.record.time) for each in searched)
        self._searching_segment, self._segment = _next_segment(searched), _next_segment(trials)

    def _task(self, group: list[int], search_share: float, most_work: float) -> Task:
        has_committor, most_steps = self._is_fitted or self.guide.instantons.count > 0, self._max_steps
        if self.dynamics.program.steps is None:
            most_steps = min(most_steps, most_work / (self.size * step_work(self.dynamics)))
        return Task(
            segment=np.int32(self._searching_segment if group else self._segment),
            committor_share=np.float64(_TUNING.committor_share * has_committor),
            is_fitted=np.bool_(self._is_fitted),
            control_strength=np.float64(self._parts.control),
            search_share=np.float64(search_share * bool(group)),
            margins=np.pad(np.array(group, np.int32), (0, self._margin_count - len(group))),
            count=np.int32(len(group)),
            floor=np.float64(self.floor),
            most_steps=np.int32(most_steps),
            edges=None,
        )


def _untaped(populations: list[Ended]) -> list[Ended]:
    return [each._replace(tape=None) for each in populations]


def _next_segment(populations: list[Ended]) -> int:
    loss = np.mean([each.record.loss / max(each.segments, 1) for each in populations])
    segment = populations[0].record.task.segment * np.clip(_TUNING.loss / max(loss, 1e-9), 0.25, 4)
    return int(np.clip(segment, 1, _TUNING.longest_segment))


def rare_sides(populations: list[Ended]) -> list[int]:
    """Those that plain paths seldom take. Each site has two."""
    gaps, weights = (np.array(part) for part in zip(*(each.record.approach for each in populations), strict=True))
    return np.flatnonzero(~np.any((gaps == 0) & (weights > _TUNING.common), axis=0)).tolist()


def rare_sites(populations: list[Ended]) -> list[int]:
    return sorted({side // 2 for side in rare_sides(populations)})


def repetition_of(ended: Ended, size: int) -> Repetition:
    is_cut = ended.early or ended.record.unfinished > _TUNING.floor * ended.estimate
    return Repetition(float(log(ended.estimate)), size * int(ended.record.time), int(is_cut), ended.work)

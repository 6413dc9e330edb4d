"""Which robustness properties hold, from the orders of an estimator's moments."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.solvers.moments import log_moment, log_probabilities, log_relative_error, log_zero_variance
from jaxrare.families.markov.solvers.orders import Bound, Order, OrderGraph, RarityFamily, Route, orders_of
from jaxrare.families.markov.solvers.shortest import TIE
from jaxrare.numerics.logs import ZERO, log, log_abs_expm1
from jaxrare.runtime.budget import Budget

# Where leading terms cancel, ε must stay large enough for float64 to hold what is left.
_SHALLOW = ((2.0, 3.0, 4.0), (3.0, 4.0, 5.0), (4.0, 6.0, 8.0), (8.0, 12.0, 16.0), (1.0, 1.5, 2.0), (0.8, 1.0, 1.2))
_NOISE = math.log(1e-11)
_UNKNOWN = Order(math.nan, None)


class Finding(NamedTuple):
    holds: bool | None
    route: Route | None = None


def _at_least(order: Order, needed: float) -> Finding:
    if order.value == -math.inf:
        return Finding(False, order.route)
    if math.isnan(order.value - needed):
        return Finding(None)
    return Finding(True) if order.value >= needed - 10 * TIE else Finding(False, order.route)


class Certifier:
    """`constant` says that the proposal is the zero-variance one by construction."""

    def __init__(self, family: RarityFamily, constant: bool) -> None:
        self._family, self._constant = family, constant
        self.ladder, self._built, self.p, self.q = family.leading_terms()
        self.problem = self._built[-1][0]
        self._graph = OrderGraph(self.problem, self.p, self.q, Budget())
        self._by_paths = cache(self._graph.moment)
        self.moment = cache(self._moment)
        self.used_solver = False

    def _regular(self, k: float) -> bool:
        return all(math.isfinite(self._by_paths(order).value) for order in (1, k))

    def _moment(self, k: float) -> Order:
        """s_k in E[Y^k] = Θ(ε^s_k)."""
        if self._constant and k != 1:
            return Order(k * self.moment(1).value, None)
        found = self._by_paths(k)
        if not math.isnan(found.value):
            return found
        return Order(self._by_solver(lambda bound: log_moment(*bound, k, Budget()), deep=k == 1), found.route)

    def _by_solver(self, log_value: Callable[[Bound], float], deep: bool = False) -> float:
        """Cycles that a path all but never leaves add to the order, and the exact solver sums them."""
        self.used_solver, infinite = True, 0
        for ladder, built in self._family.on((self.ladder, *_SHALLOW) if deep else _SHALLOW[:4]):
            logs = np.array([[log_value(bound)] for bound in built])
            if (infinite := infinite + bool(np.all(logs == np.inf))) == 2:
                return -math.inf
            if not math.isnan(order := float(orders_of(ladder, logs)[0])):
                return order
        return math.nan

    def _log_deviations(self, built: Sequence[Bound]) -> np.ndarray:
        """log |q*/q − 1| for each entry, with q* the zero-variance proposal."""
        rows = []
        for problem, entries in built:
            ideal = log_zero_variance(problem, log_probabilities(problem, Budget()))
            rows.append(log_abs_expm1(ideal - log(np.where(entries > 0, entries, 1))))
        return np.array(rows)

    @cached_property
    def _deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's order of |q*/q − 1|, and the entries for which it is known only to be above 0."""
        ratios, entries = self._graph.log_ratio_orders, self._built[-1][1]
        _, before, last = self._log_deviations(self._built)
        vanishes = (np.abs(ratios) < TIE) & ((last < math.log(1e-9)) | (last < before - math.log(2)))
        # A row's largest entry deviates only as much as the others make it.
        largest = np.lexsort((entries, self.problem.row))[self.problem.offsets[1:] - 1]
        orders, open_ = np.where(vanishes, np.inf, np.minimum(ratios, 0)), vanishes.copy()
        open_[largest] = False
        return orders, open_

    @cached_property
    def _measured_deviations(self) -> np.ndarray:
        """With the small deviations measured where float64 shows them; NaN where it shows too little."""
        orders, open_ = self._deviations
        orders, seen = np.where(open_, np.nan, orders), np.zeros(len(orders), bool)
        for ladder, built in self._family.on(_SHALLOW):
            logs = self._log_deviations(built)
            seen |= np.any(logs > _NOISE, axis=0)
            fitted = orders_of(ladder, np.where(logs > _NOISE, logs, np.nan))
            orders = np.where(np.isnan(orders) & (fitted > 0), fitted, orders)
            if not np.isnan(orders).any():
                break
        return np.where(np.isnan(orders) & ~seen & (self._family.at(2.0) is not None), np.inf, orders)

    def _centred(self, k: float, only_rare: bool = False) -> Order:
        orders, open_ = self._deviations
        found = self._graph.centred(k, orders, only_rare)
        if self._graph.centred(k, np.where(open_, 1e-4, orders), only_rare).value >= found.value:
            return found
        measured = self._measured_deviations
        found, least = (
            self._graph.centred(k, np.where(np.isnan(measured), x, measured), only_rare) for x in (np.inf, 1e-4)
        )
        return found if least.value >= found.value else _UNKNOWN

    def centred(self, k: float) -> Order:
        """The order of E|Y − γ|^k / γ^k, for k ≥ 2; infinite if Y is constant."""
        if self._constant:
            return Order(math.inf, None)
        raw = self.moment(k)
        relative = Order(raw.value - k * self.moment(1).value, raw.route)
        if self._regular(k) or relative.value < -TIE:
            return relative if relative.value < -TIE else self._centred(k)
        if k == 2:
            return Order(self._by_solver(self._log_variance), None)
        return relative if self.centred(2).value < TIE else _UNKNOWN

    @staticmethod
    def _log_variance(bound: Bound) -> float:
        log_error = log_relative_error(*bound, log_probabilities(bound[0], Budget()), Budget())
        return 2 * log_error if log_error > _NOISE else ZERO

    def bounded(self, k: float, power: float = 1) -> Finding:
        """BRM-k of the empirical mean of Y^power (Theorem 5.2)."""
        return _at_least(self.moment(k * power), k * self.moment(power).value)

    def efficient(self, k: float, power: float = 1) -> Finding:
        """LE-k is BRM-k where moments are powers of ε (Proposition 5.6), but means nothing unless they vanish."""
        found = self.bounded(k, power)
        return found if self.moment(power).value > TIE or self.moment(k * power).value == -math.inf else Finding(None)

    def vanishing(self, k: float) -> Finding:
        if self._constant or not (bounded := self.bounded(k)).holds:
            return Finding(True) if self._constant else bounded
        order = self._graph.centred(k, self._deviations[0]) if self._regular(k) else self.centred(max(k, 2))
        found = _at_least(order, 1e-5)
        return Finding(None) if k < 2 and not self._regular(k) and not found.holds else found

    def like_variance(self, k: float) -> Finding:
        """Whether E|Y − γ|^k / σ^k is bounded: BNA for k = 3, and BRM-j of the empirical variance for k = 2j."""
        return _at_least(self.centred(k), k / 2 * self.centred(2).value)

    def mean_well_estimated(self) -> Finding:
        if not self._regular(1):
            return Finding(self.bounded(2).holds or None)
        return _at_least(self._graph.rare_share(1), self.moment(1).value + 1e-5)

    def variance_well_estimated(self) -> Finding:
        # Paths that are not rare cannot make a variance that outgrows γ².
        if not (bounded := self.bounded(2)).holds:
            return bounded
        if self._constant or not self._regular(2):
            return Finding(None)
        return _at_least(self._centred(2, only_rare=True), self.centred(2).value + 1e-5)

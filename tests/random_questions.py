"""Small random chains as PRISM text, every kind of question about them, and answers by dense linear algebra."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import shortest_path


@dataclass
class Case:
    """`weights` are rates or probabilities. Each transition earns its entry of `on_steps`."""

    kind: str
    weights: np.ndarray
    a: np.ndarray
    b: np.ndarray
    in_states: np.ndarray
    on_steps: np.ndarray
    first: float
    last: float

    def text(self, starts=(0,)):
        size, lines = len(self.a), []
        for source, row in enumerate(self.weights.tolist()):
            moves = [(to, f"{weight!r}:(s'={to})") for to, weight in enumerate(row) if weight]
            if self.kind == "ctmc":
                lines += [f"[go{source}_{to}] s={source} -> {move};" for to, move in moves]
            else:
                lines.append(f"[go{source}] s={source} -> {' + '.join(move for _, move in moves)};")
        items = [f"s={state} : {value!r};" for state, value in enumerate(self.in_states.tolist()) if value]
        for (source, to), value in np.ndenumerate(self.on_steps * (self.weights > 0)):
            if value and (self.kind == "ctmc" or to == np.argmax(self.weights[source] > 0)):
                items.append(f"[go{source}{f'_{to}' * (self.kind == 'ctmc')}] true : {float(value)!r};")
        labels = [f'label "{name}" = {_among(np.flatnonzero(x))};' for name, x in (("a", self.a), ("b", self.b))]
        module = ["module m", f"s : [0..{size - 1}];", *lines, "endmodule", f"init {_among(starts)} endinit"]
        return "\n".join([self.kind, *module, *labels, 'rewards "r"', "true : 0;", *items, "endrewards"]) + "\n"

    def questions(self):
        """For each property, its value from every state."""
        a, b, always, t, u = self.a, self.b, np.ones_like(self.a), self.first, self.last
        rate = self.in_states + (self.weights * self.on_steps).sum(axis=1)
        found = {
            f'P=? [ F[{t},{u}] "b" ]': self._until(always, b, t, u),
            f'P=? [ F[{u},{u}] "b" ]': self._until(always, b, u, u),
            f'P=? [ F={u} "b" ]': self._until(always, b, u, u),
            f'P=? [ F>={t} "b" ]': self._until(always, b, t, None),
            f'P=? [ "a" U[{t},{u}] "b" ]': self._until(a, b, t, u),
            f'P=? [ "a" U[{t},{t}] "b" ]': self._until(a, b, t, t),
            f'P=? [ "a" U>={t} "b" ]': self._until(a, b, t, None),
            f'P=? [ G[{t},{u}] "a" ]': 1 - self._until(always, ~a, t, u),
            f'P=? [ G>={t} "a" ]': 1 - self._until(always, ~a, t, None),
            'P=? [ "b" R "a" ]': 1 - self._until(~b, ~a, 0, None),
            f'P=? [ "b" R<={u} "a" ]': 1 - self._until(~b, ~a, 0, u),
            f'P=? [ "b" R[{t},{u}] "a" ]': 1 - self._until(~b, ~a, t, u),
            f'P=? [ "a" W[{t},{u}] "b" ]': 1 - self._until(a & ~b, ~a & ~b, t, u),
            f'P=? [ !("a" U[{t},{u}] "b") ]': 1 - self._until(a, b, t, u),
            f'1 - P=? [ G[{t},{u}] "a" ]': self._until(always, ~a, t, u),
            f'R{{"r"}}=? [ I={u} ]': self._after(u, always) @ self.in_states,
            f"R{{1}}=? [ C<={u} ]": self._earned(rate, u),
            "R=? [ S ]": self._limit() @ rate,
            'S=? [ "b" ]': self._limit() @ b,
            'R=? [ F "b" ]': self._until_end(rate, b),
            "R=? [ C ]": self._until_end(rate, ~self._leads_to(rate > 0, always)),
        }
        return {text: np.where(np.abs(values) < 1e-13, 0, values) for text, values in found.items()}

    @property
    def _generator(self):
        return self.weights - np.diag(self.weights.sum(axis=1))

    def _after(self, time, moving):
        """The law after that time, where only these states are `moving`."""
        generator = self._generator * moving[:, None]
        if self.kind == "ctmc":
            return expm(generator * time)
        return np.linalg.matrix_power(np.eye(len(moving)) + generator, time)

    def _leads_to(self, goal, moving):
        return np.isfinite(shortest_path((self.weights * moving[:, None] > 0) * 1.0)[:, goal]).any(axis=1)

    def _until(self, hold, goal, first, last):
        moving = hold & ~goal
        if last is None:
            unknown, values = moving & self._leads_to(goal, moving), goal * 1.0
            inner = -self._generator[np.ix_(unknown, unknown)]
            values[unknown] = np.linalg.solve(inner, self._generator[unknown] @ goal)
        else:
            values = self._after(last - first, moving) @ goal
        if self.kind == "dtmc":
            return np.linalg.matrix_power(self.weights * hold[:, None], first) @ values
        return self._after(first, hold) @ (values * hold) if first else values

    def _earned(self, rate, time):
        if self.kind == "dtmc":
            return sum(np.linalg.matrix_power(self.weights, step) @ rate for step in range(time))
        return expm(time * np.block([[self._generator, rate[:, None]], [np.zeros((1, len(rate) + 1))]]))[:-1, -1]

    def _limit(self):
        step = np.eye(len(self.a)) + self._generator / (2 * self.weights.sum(axis=1).max() + 1)
        for _ in range(60):
            step = step @ step
            step /= step.sum(axis=1, keepdims=True)
        return step

    def _until_end(self, rate, ends):
        endless = self._leads_to(~self._leads_to(ends, ~ends), ~ends)
        unknown, values = ~endless & ~ends, np.where(endless, np.inf, 0)
        values[unknown] = np.linalg.solve(-self._generator[np.ix_(unknown, unknown)], rate[unknown])
        return values


def _among(states):
    return " | ".join(f"s={state}" for state in states) or "false"


def random_case(seed, kind=None):
    """Weights are multiples of 1/16, so that every tool reads the same numbers. Some states are absorbing."""
    random = np.random.default_rng(seed)
    kind, size = kind or str(random.choice(["ctmc", "dtmc"])), int(random.integers(3, 8))
    weights = np.zeros((size, size))
    for source in range(size):
        if source and random.random() < 0.15:
            weights[source, source] = kind == "dtmc"
        else:
            np.add.at(weights[source], random.choice(random.integers(size, size=3), 16), 1 / 16)
            weights[source] *= 1 if kind == "dtmc" else random.integers(1, 5)
    if not weights[0, 1:].any():
        weights[0] = np.arange(size) == 1

    def sparse_values(shape):
        return random.integers(1, 9, shape) / 4 * (random.random(shape) < 0.4)

    on_steps = sparse_values((size, size)) if kind == "ctmc" else np.repeat(sparse_values((size, 1)), size, axis=1)
    first, length = (int(x) if kind == "dtmc" else int(x) / 4 for x in random.integers(1, 5, 2))
    a, b = random.random(size) < 0.75, random.random(size) < 0.35
    return Case(kind, weights, a, b, sparse_values(size), on_steps, first, first + length)

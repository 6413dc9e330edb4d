"""Build a Markov chain as PRISM text with one module for each part, and as a lumped chain that is solved here.

Parts of one class are alike, so the solver needs only the number that are down. It adds and multiplies probabilities,
and so keeps its relative accuracy however rare the target is. Nothing here uses jaxrare.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

ATOM = 9


def _infix(symbol, function, binding):
    def method(left, right):
        right = expression(right)
        text = f"{left.bracketed(binding)}{symbol}{right.bracketed(binding + 1)}"
        return Expression(text, lambda state: function(left.value(state), right.value(state)), binding)

    return method


@dataclass(frozen=True)
class Expression:
    """Its PRISM text, its value in an array of states, and how tightly its outermost operator binds."""

    text: str
    value: Callable
    binding: int = ATOM

    def bracketed(self, binding):
        return self.text if self.binding >= binding else f"({self.text})"

    def __invert__(self):
        return Expression(f"!{self.bracketed(ATOM)}", lambda state: np.logical_not(self.value(state)), 3)

    __or__, __and__ = _infix(" | ", operator.or_, 1), _infix(" & ", operator.and_, 2)
    equals = _infix("=", operator.eq, 4)
    __lt__, __le__ = _infix("<", operator.lt, 5), _infix("<=", operator.le, 5)
    __gt__, __ge__ = _infix(">", operator.gt, 5), _infix(">=", operator.ge, 5)
    __add__, __sub__ = _infix("+", operator.add, 6), _infix("-", operator.sub, 6)
    __mul__, __truediv__ = _infix("*", operator.mul, 7), _infix("/", operator.truediv, 7)


def expression(x):
    """Numbers are rounded as they are printed, so that the text and the solver have the same ones."""
    if isinstance(x, Expression):
        return x
    text = f"{x:.4g}"
    number = float(text) if isinstance(x, float) else int(text)
    return Expression(text, lambda state: number)


def _call(template, function, *arguments):
    arguments = [expression(x) for x in arguments]
    text = template.format(*(x.text for x in arguments))
    return Expression(text, lambda state: function(*(x.value(state) for x in arguments)))


def where(condition, yes, no):
    return _call("({} ? {} : {})", np.where, condition, yes, no)


def minimum(a, b):
    return _call("min({}, {})", np.minimum, a, b)


def power(base, exponent):
    return _call("pow({}, {})", np.float_power, base, exponent)


TRUE = Expression("true", lambda state: True)


def both(a, b):
    return a if b is TRUE else a & b


class Model:
    """A CTMC, or if `discrete` the DTMC that takes one enabled command a step, in proportion to its rate."""

    def __init__(self, discrete=False):
        self.discrete = discrete
        # The lumped chain: (top, initial value) by name, and (guard, rate, updates).
        self.ranges, self.moves = {}, []
        # The text: the module `plant`, and by class the commands of a part, with @ for its variable.
        self.variables, self.commands, self.classes, self.formulas = [], [], {}, []
        self.target, self.stop, self.bound = None, None, None

    def counter(self, name, top, initial=0, solved=True):
        """One that nothing solved depends on need not be `solved`."""
        self.variables.append(f"{name} : [0..{top}] init {initial};")
        if solved:
            self.ranges[name] = top, initial
        return Expression(name, lambda state: state[name])

    def formula(self, name, body):
        self.formulas.append(f"formula {name} = {body.text};")
        return Expression(name, body.value)

    def command(self, guard, rate, **updates):
        rate, updates = expression(rate), {name: expression(x) for name, x in updates.items()}
        self.commands.append(("", guard, rate, " & ".join(f"({name}'={x.text})" for name, x in updates.items())))
        if updates.keys() <= self.ranges.keys():
            self.moves.append((guard, rate, updates))

    def queue(self, name, top, arrival, service, solved=True):
        length = self.counter(name, top, solved=solved)
        self.command(length < top, arrival, **{name: length + 1})
        self.command(length > 0, service, **{name: length - 1})
        return length

    def parts(self, name, size):
        """A class of parts. The expression is the number that are down."""
        self.ranges[name], self.classes[name] = (size, 0), []
        self.formulas.append(f"formula {name} = {'+'.join(f'{name}{i + 1}' for i in range(size))};")
        return Expression(name, lambda state: state[name])

    def fail(self, down, rate, guard=TRUE):
        size = self.ranges[down.text][0]
        self._flip(down, 0, rate, guard, expression(size) - down, down + 1)

    def repair(self, down, rate, guard=TRUE):
        self._flip(down, 1, rate, guard, down, down - 1)

    def _flip(self, down, old, rate, guard, candidates, after):
        own = both(Expression(f"@={old}", None, 4), guard)
        self.classes[down.text].append(f"[] {own.text} -> {expression(rate).text} : (@'={1 - old});")
        self.moves.append((guard, candidates * rate, {down.text: after}))

    def switch_over(self, classes, rate, fatal):
        """A routine action, which takes down every part of these classes if it comes while `fatal` holds."""
        self.commands.append(("switch", TRUE, expression(rate), "true"))
        for down in classes:
            self.classes[down.text].append(f"[switch] true -> 1 : (@'={fatal.text} ? 1 : @);")
        self.moves.append((fatal, expression(rate), {x.text: expression(self.ranges[x.text][0]) for x in classes}))

    def text(self):
        lines = ["dtmc" if self.discrete else "ctmc", *self.formulas]
        if self.discrete:
            weights = [where(guard, rate, 0).text for _, guard, rate, _ in self.commands]
            lines.append(f"formula total = {' + '.join(weights)};")
            branches = [f"{weight}/total : {c[3]}" for weight, c in zip(weights, self.commands, strict=True)]
            commands = ["[] true -> " + "\n    + ".join(branches) + ";"]
        else:
            commands = [f"[{action}] {guard.text} -> {rate.text} : {to};" for action, guard, rate, to in self.commands]
        if self.variables:
            lines += ["module plant", *(f"  {line}" for line in self.variables + commands), "endmodule"]
        for name, own in self.classes.items():
            for part in (f"{name}{i + 1}" for i in range(self.ranges[name][0])):
                body = " ".join(own).replace("@", part)
                lines.append(f"module {part.capitalize()} {part} : [0..1]; {body} endmodule")
        return "\n".join([*lines, f'label "down" = {self.target.text};', ""])

    def question(self):
        return f'P=? [ F<={self.bound} "down" ]' if self.stop is None else f'P=? [ {(~self.stop).text} U "down" ]'

    def _rates(self):
        """The rates among the states where a path goes on, with columns for the target and `stop`; and the start."""
        shape = [top + 1 for top, _ in self.ranges.values()]
        grid = dict(zip(self.ranges, np.indices(shape).reshape(len(shape), -1), strict=True))
        hit = self.target.value(grid)
        going = ~hit if self.stop is None else ~hit & ~self.stop.value(grid)
        count = going.sum()
        number = np.where(going, np.cumsum(going) - 1, np.where(hit, count, count + 1))
        states = {name: values[going] for name, values in grid.items()}
        entries = []
        for guard, rate, updates in self.moves:
            rates = np.broadcast_to(guard.value(states) * rate.value(states), count).astype(float)
            rows = np.flatnonzero(rates)
            before = {name: values[rows] for name, values in states.items()}
            after = before | {name: x.value(before) for name, x in updates.items()}
            entries.append((rates[rows], rows, number[np.ravel_multi_index(tuple(after.values()), shape)]))
        rates, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        start = number[np.ravel_multi_index([initial for _, initial in self.ranges.values()], shape)]
        return sparse.csr_array((rates, (rows, columns)), shape=(count, count + 2)), start

    def solve(self, rough=False):
        """The answer to `question`: to about 1e-9 of itself, or if `rough` to some percent."""
        rates, start = self._rates()
        count, leaving = rates.shape[0], rates.sum(axis=1)
        timed = self.stop is None and not self.discrete
        if timed:
            # Uniformisation. The margin keeps the chance of staying clear of rounding.
            pace = 1.01 * leaving.max()
            step = (rates + sparse.diags_array(pace - leaving, shape=rates.shape)) / pace
            mean = pace * self.bound
            in_time = stats.poisson.sf(np.arange(mean + (3 if rough else 12) * math.sqrt(mean) + 30), mean)
        else:
            step = sparse.diags_array(1 / leaving) @ rates
            in_time = np.ones(self.bound if self.stop is None else 100_000)
        forward, mass, value = step.T.tocsr(), np.zeros(count + 2), 0.0
        mass[start] = 1
        for weight in in_time:
            mass = forward @ mass[:count]
            value += weight * mass[count]
            if self.stop is not None and mass[:count].sum() < (1e-3 if rough else 1e-9 * value):
                return float(value)
        if self.stop is not None:
            raise RuntimeError("The paths do not end.")
        return float(value)

"""Random expressions have the same values in Java's arithmetic, in NumPy and in every form of kernel."""

from dataclasses import dataclass, field
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from java import OPERATORS
from random_prism import DECLARATIONS, EXTREME, RANGES, REAL, STATES, Terms

from jaxrare import load
from jaxrare.engine import RecordedPaths, Step, simulate
from jaxrare.families.markov.analysis.lanewise import KERNEL
from jaxrare.families.markov.expressions import program as programs
from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.families.markov.expressions.stacked import Stacked, Values
from jaxrare.families.markov.models.rules import actions_of
from jaxrare.hardware.backends import compiler_options, on_backend
from jaxrare.paths.lanes import has_native_step

COLUMNS = {name: np.array(column, np.int32) for name, column in zip(RANGES, zip(*STATES, strict=True), strict=True)}
SIZE = len(STATES)


@cache
def terms_of(seed, count=12):
    source = Terms(seed, REAL + 2 * EXTREME if seed % 3 == 2 else REAL)
    return [source.term(kind, 1 + number % 3) for number in range(count) for kind in (bool, int, float)]


def compiled(terms, folder):
    """Through the reader, as the guards and rates of a model."""
    commands = (f"[] {t.text} -> 1:true;" if t.type is bool else f"[] true -> {t.text}:true;" for t in terms)
    path = folder / "terms.sm"
    path.write_text(
        f"ctmc\n{DECLARATIONS}module m x:[-3..12]; y:[0..10]; b:bool;\n" + "\n".join(commands) + "\nendmodule"
    )
    read = (modules.popitem()[1][0] for modules in actions_of(load(path)).values())
    return compile_program([c.guard if t.type is bool else c.branches[0][0] for t, c in zip(terms, read, strict=True)])


def in_numpy(program, constants):
    return program.run(np, constants, COLUMNS)


def with_constants_traced(program, constants):
    run = jax.vmap(partial(program.run, jnp), (None, 0))
    return jax.jit(run, compiler_options=compiler_options())(constants, COLUMNS)


def with_constants_closed_over(program, constants):
    return jax.jit(partial(program.run, jnp, constants))(COLUMNS)


def with_states_closed_over(program, constants):
    return jax.jit(lambda constants: program.run(jnp, constants, COLUMNS))(constants)


def with_one_state_in_every_lane(program, constants):
    """As at the first step of a user's own loop."""

    @jax.jit
    def run(constants, state):
        lanes = {name: jnp.broadcast_to(value, 8) for name, value in state.items()}
        return jax.vmap(partial(program.run, jnp, constants))(lanes)

    rows = [run(constants, {name: column[row] for name, column in COLUMNS.items()}) for row in range(SIZE)]
    return [np.array(column)[:, 0] for column in zip(*jax.device_get(rows), strict=True)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Visitor:
    """Step t evaluates the program in state t."""

    constants: object
    columns: object
    program: object = field(metadata={"static": True})

    def start(self):
        return jnp.int32(0), tuple(jnp.float64(0) for _ in self.program.outputs)

    def step(self, state, stream):
        row = {name: column[state[0]] for name, column in self.columns.items()}
        values = tuple(map(jnp.float64, self.program.run(jnp, self.constants, row)))
        return Step((state[0] + 1, values), 0.0, state[0] + 1 == SIZE)


def in_a_loop(program, constants, native):
    visitor = Visitor(constants, COLUMNS, program)
    assert has_native_step(visitor)

    def loop(cross_lane, visitor):
        def turn(state, _):
            state = jax.vmap(visitor.step)(state, None).state
            return state, state[1]

        lanes = jnp.arange(0, SIZE, SIZE // 16, dtype=jnp.int32), jax.vmap(lambda _: visitor.start()[1])(jnp.zeros(16))
        return jax.lax.scan(turn, lanes, length=SIZE // 16)[1]

    run = jax.jit(partial(on_backend, loop, native=native), compiler_options=compiler_options())
    return [np.asarray(column).T.ravel() for column in run(visitor)]


def in_the_native_loop(program, constants):
    return in_a_loop(program, constants, native=True)


def in_the_portable_loop(program, constants):
    return in_a_loop(program, constants, native=False)


def in_the_engine(program, constants):
    recorded = simulate(Visitor(constants, COLUMNS, program), RecordedPaths(1, SIZE), key=0, paths=1).summary
    return [column[0] for column in recorded.states[1]]


def on_arrays(xp, program, constants, state):
    values = Values(xp, Stacked(program, list(COLUMNS), {"all": len(program.outputs)}), constants, state)
    return values.rows("all", "float64")


def stacked_in_numpy(program, constants):
    return on_arrays(np, program, constants, np.stack(list(COLUMNS.values())))


def stacked_in_a_kernel(program, constants):
    run = jax.jit(partial(on_arrays, KERNEL, program), compiler_options=compiler_options())
    return run(constants, np.stack(list(COLUMNS.values())))


KERNELS = [
    in_the_native_loop,
    in_the_portable_loop,
    with_constants_traced,
    with_constants_closed_over,
    with_states_closed_over,
    with_one_state_in_every_lane,
    in_the_engine,
    stacked_in_numpy,
    stacked_in_a_kernel,
]


def disagreements(terms, run, folder):
    with jax.enable_x64():
        columns = [np.broadcast_to(np.asarray(x, float), SIZE) for x in run(*compiled(terms, folder))]
    wrong = []
    for term, found in zip(terms, columns, strict=True):
        wanted = np.array(term.values, float)
        same = (found == wanted) | (np.isnan(found) & np.isnan(wanted))
        if term.type is float:
            # Beside the extreme literals, a real that nothing compares may be flushed or overflow early.
            same |= np.isclose(found, wanted, 1e-12, 1e-300) | any(repr(x) in term.text for x in EXTREME)
        if not same.all():
            row = np.argmin(same)
            wrong.append(f"{term.text} is {wanted[row]!r} in {STATES[row]}, not {found[row]!r}")
    return wrong


def test_the_expressions_use_every_operator():
    assert set().union(*(term.operators for seed in range(7) for term in terms_of(seed))) == set(OPERATORS)


def test_numpy_agrees_with_java(tmp_path):
    assert disagreements([term for seed in range(12) for term in terms_of(seed)], in_numpy, tmp_path) == []


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "run"), list(enumerate(KERNELS)))
def test_kernels_agree_with_java(seed, run, tmp_path):
    assert disagreements(terms_of(seed), run, tmp_path) == []


def test_plain_arithmetic_fails_the_same_test(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "forms_of", lambda nodes, exact: {id(node): node.op for node in nodes})
    assert disagreements(terms_of(0), KERNELS[0], tmp_path)

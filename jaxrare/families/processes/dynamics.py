"""A process as kernels see it: a step that reads standard normal numbers, and the margins of its state."""

import hashlib
import math
import operator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxprs_in_params

from jaxrare.families.processes.model import MAX_NOISE_SIZE, Process, noise_size, score_of, traced_step
from jaxrare.families.processes.tracing import Reader, Replacements, Site, Value, offsets_for
from jaxrare.families.static.coverage.function import Transform, transform_of
from jaxrare.families.static.jaxprs import Source, numbers_in
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Gamma
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.streams import to_key
from jaxrare.paths.checks import leaves_of
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING
from jaxrare.runtime.errors import InputError

# An array of the state with more numbers than this is searched by their sum, their largest and their least.
_FEW = 4
# Operations that take about so many nanoseconds for each number. Others take under one.
_DEAR, _DEAR_WORK = {"log", "log1p", "pow", "sin", "cos", "tan", "sinh", "cosh", "asinh", "lgamma", "erf_inv"}, 25


class Path(NamedTuple):
    """The `leaves` of a state, and its score."""

    leaves: list[Any]
    score: Any


class Stepped(NamedTuple):
    """`gaps` has two entries for each site: how far the step was from finding its test true, and from false.
    `divisors` has one for each pole.
    """

    path: Path
    status: Array
    gaps: Array
    divisors: Array


@dataclass(frozen=True)
class Program:
    """A step reads `size` normal numbers. Each of the noise's laws has some `sizes` of them, and draws from a key have
    their `offsets`. The `names` are those of the state's leaves. A step has about this `work`, in rough nanoseconds.
    Programs of one `identity` share their kernels.
    """

    identity: tuple
    jaxpr: ClosedJaxpr = field(compare=False)
    names: list[str] = field(compare=False)
    size: int
    sizes: tuple[int, ...]
    offsets: tuple[int | None, ...]
    sites: list[Site] = field(compare=False)
    unseen: list[Source] = field(compare=False)
    poles: list[Source] = field(compare=False)
    steps: int | None
    at_end: bool
    work: float
    is_differentiable: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dynamics:
    """Its methods are for one path. `transforms` are those of the noise's laws, and `gammas` as in `Replacements`."""

    transforms: tuple[Transform, ...]
    gammas: dict[int, Transform]
    start: Path
    above: Any
    program: Program = field(metadata={"static": True})

    def step(self, path: Path, time: Array, normals: Array, bits: Array) -> Stepped:
        """From a path that has taken `time` steps. The `bits` serve the draws that could not be replaced."""
        program, reader = self.program, Reader(Replacements(normals, self.program.offsets, self.gammas))
        if self.transforms:
            parts = jnp.split(normals, np.cumsum(program.sizes)[:-1])
            noise = jnp.concatenate([each.at(part) for each, part in zip(self.transforms, parts, strict=True)])
        else:
            noise = to_key(bits)
        *leaves, score, is_avoided = _run(reader, program.jaxpr, path.leaves, noise)
        is_last = jnp.bool_(False) if program.steps is None else time + 1 >= program.steps
        is_hit = (score >= self.above) & (is_last | (not program.at_end))
        status = jnp.where(is_hit, HIT, jnp.where(is_avoided | is_last, MISS, RUNNING))
        is_invalid = reduce(operator.or_, (jnp.isnan(leaf).any() for leaf in leaves), jnp.isnan(score))
        gaps = jnp.array(reader.gaps, jnp.float64).reshape(-1)
        divisors = jnp.array([divisor for _, divisor in reader.poles], jnp.float64)
        return Stepped(Path(leaves, score), jnp.where(is_invalid, INVALID, status).astype(jnp.int32), gaps, divisors)

    def peak_after(self, peak: Array, path: Path, time: Array) -> Array:
        """The highest score that counts, once a path that had taken `time` steps has come here."""
        counts = time + 1 >= self.program.at_end * (self.program.steps or 0)
        return jnp.where(counts, jnp.fmax(peak, path.score), peak)

    def gamma_shapes(self) -> list[Array]:
        """Those of the draws from a key that the `gammas` stand in for."""
        reader = Reader(Replacements(jnp.zeros(self.program.size), self.program.offsets, self.gammas))
        if self.gammas:
            _run(reader, self.program.jaxpr, self.start.leaves, to_key(jnp.uint64(0)))
        return [reader.shapes[number] for number in self.gammas]

    def margins(self, path: Path, time: Array) -> Array:
        """The numbers by which a search tells states apart: the score, the `summaries`, and for each site how far a
        step without noise is on either side of it.
        """
        gaps = self.step(path, time, jnp.zeros(self.program.size), jnp.uint64(0)).gaps
        return jnp.concatenate([path.score[None], summaries(path), gaps[1::2] - gaps[::2]])

    def margin_names(self) -> list[str]:
        names = ["the score"]
        for name, leaf in zip(self.program.names, self.start.leaves, strict=True):
            if leaf.size > _FEW:
                names += [f"the {which} of {name}" for which in ("sum", "largest", "least")]
            else:
                names += [name + (str(list(index)) if index else "") for index in np.ndindex(leaf.shape)]
        return names + [site.source.text for site in self.program.sites]

    def describe(self, path: Path) -> str:
        pairs = zip(self.program.names, path.leaves, strict=True)
        return ", ".join(
            f"{name} = {np.array2string(np.asarray(leaf), precision=4, threshold=8)}" for name, leaf in pairs
        )


def summaries(path: Path) -> Array:
    """A few numbers for each leaf."""
    numbers = [jnp.ravel(leaf).astype(jnp.float64) for leaf in path.leaves]
    return jnp.concatenate([x if x.size <= _FEW else jnp.stack([x.sum(), x.max(), x.min()]) for x in numbers])


def details(path: Path) -> list[Array]:
    """The leaves that their summaries do not show in full."""
    return [jnp.ravel(leaf) for leaf in path.leaves if leaf.size > _FEW]


def _run(reader: Reader, jaxpr: ClosedJaxpr, leaves: list[Any], noise: Array) -> list[Array]:
    arguments = [Value(jnp.asarray(leaf), reads_state=True) for leaf in leaves]
    return [each.array for each in reader.run(jaxpr, [*arguments, Value(noise, reads_noise=True)])]


def dynamics_of(model: Process) -> Dynamics:
    with jax.enable_x64():
        jaxpr, leaves = traced_step(model), jax.tree.leaves(model.start)
        offsets, size, gammas = ([], noise_size(model), {}) if model.noise else _replaced_draws(jaxpr, leaves)
        readers = list[Reader]()

        def read(normals: Array) -> None:
            readers.append(Reader(Replacements(normals, offsets, gammas)))
            _run(readers[0], jaxpr, leaves, to_key(jnp.uint64(0)) if model.noise is None else normals)

        # A kernel's arrays may not be empty.
        size = max(size, 1)
        jax.eval_shape(read, np.zeros(size))
        score = np.asarray(jax.jit(partial(score_of, model))(model.start))
    names, laws = [name for name, _ in leaves_of(model.start, "state")], model.noise or ()
    sizes, work = tuple(math.prod(ops.shape(law)) for law in laws), 15 * size + _work_of(jaxpr)
    sites, unseen = readers[0].sites, list(dict.fromkeys(readers[0].unseen))
    poles = [source for source, _ in readers[0].poles]
    # The same functions may read data that has changed.
    contents = hashlib.sha256(str(jaxpr).encode() + numbers_in(jaxpr)).digest()
    identity = id(model.step), id(model.score), id(model.avoid), contents
    program = Program(
        identity, jaxpr, names, size, sizes, tuple(offsets), sites, unseen, poles, model.steps, model.at_end, work
    )
    dynamics = Dynamics(tuple(map(transform_of, laws)), gammas, Path(leaves, score), np.float64(model.above), program)
    with jax.enable_x64():
        return replace(dynamics, program=replace(program, is_differentiable=_is_differentiable(dynamics)))


def _is_differentiable(dynamics: Dynamics) -> bool:
    """Whether JAX can give the slopes of the next score in the state and in the noise."""

    def next_score(path: Path, normals: Array) -> Array:
        return dynamics.step(path, jnp.int32(0), normals, jnp.uint64(0)).path.score

    try:
        jax.eval_shape(jax.grad(next_score, (0, 1), allow_int=True), dynamics.start, np.zeros(dynamics.program.size))
    except (ValueError, NotImplementedError):
        return False
    return True


def _work_of(program: ClosedJaxpr) -> float:
    def work(equation: Any) -> float:
        name, size = equation.primitive.name, sum(each.aval.size for each in equation.outvars)
        if name == "dot_general":
            return size * max(equation.invars[0].aval.shape, default=1) / 4
        inner = sum(work(each) for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
        return inner * equation.params.get("length", 1) or size * (_DEAR_WORK if name in _DEAR else 0.5)

    return sum(map(work, program.jaxpr.eqns))


def _replaced_draws(jaxpr: ClosedJaxpr, leaves: list[np.ndarray]) -> tuple[list[int | None], int, dict[int, Transform]]:
    """Their offsets, their size and the gamma laws. One step from one key shows which draws share theirs."""
    reader = Reader()

    def keys_of(bits: Array) -> tuple[list[Array], dict[int, Array]]:
        _run(reader, jaxpr, leaves, to_key(bits))
        return reader.keys, reader.shapes

    keys, shapes = jax.device_get(Clock().call(jax.jit(keys_of), np.uint64(0)))
    draws = list(reader.draws)
    for number, shape in shapes.items():
        draws[number] = draws[number]._replace(form=f"{draws[number].form} gamma {shape.tolist()}")
    offsets, size = offsets_for(draws, keys, MAX_NOISE_SIZE)
    gammas = {number: transform_of(Gamma(shape)) for number, shape in shapes.items() if offsets[number] is not None}
    return offsets, size, gammas


def invalid_step(dynamics: Dynamics, path: Path) -> InputError:
    return InputError(f"A step gave NaN, in the state or in its score. It started from {dynamics.describe(path)}.")

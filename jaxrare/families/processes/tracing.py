"""Reading a user's step from its jaxpr: the conditions that it tests, and the numbers that it draws from a key.

A draw from a key is replaced by a function of standard normal numbers that has the same law. So the methods can steer
such a step, and force a rare draw, as they do where the noise is given by its laws.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.scipy.special import erfc

from jaxrare.families.processes.counts import binomial_at, binomial_draws, is_elementwise, poisson_at
from jaxrare.families.static.coverage.function import Transform
from jaxrare.families.static.jaxprs import (
    CALLS,
    COMPARISONS,
    Source,
    bound,
    called_by,
    equations_in,
    interpreted,
    scan_layout,
    source_of,
)
from jaxrare.hardware.backends import stored_together
from jaxrare.numerics.streams import splitmix

_PACKAGE = str(Path(__file__).parents[2])
_EXTREMES = {"max", "min"}
# Those that may hide a cliff, and the arguments nearest to 0 at which there is one. A high power soars from 1.
_STEEP: dict[str, tuple[float, ...]] = dict.fromkeys(["logistic", "tanh", "erf", "erfc", "exp", "expm1", "sign"], (0,))
_STEEP |= {"atan": (0,), "round": (-0.5, 0.5), "floor": (0, 1), "ceil": (-1, 0), "pow": (1,)}
_HIGHEST_PLAIN_POWER = 3
# Those that pick the greatest (1) or the least (-1) element. Among so few, each element has a condition of its own.
_PICKING, _FEW = {"argmax": 1, "reduce_max": 1, "argmin": -1, "reduce_min": -1}, 4
_LOOPS = {"while", "scan"}
_CALLBACKS = {"pure_callback", "io_callback", "ffi_call", "pallas_call"}
_DRAWING = {"random_bits", "random_gamma"}
# JAX's own names for two of its samplers. Under any others, they are read as the rest are.
_NORMAL, _POISSON = "_normal", "_poisson"
_LONGEST_UNROLLED = 32
# Any two numbers that differ are at least this far apart.
_LEAST_GAP = 1e-300


class Value(NamedTuple):
    """An array, and whether it depends on the state, on the noise, and on a draw that could not be replaced.

    A truth value may have `gaps`: for each element, how far it is from being true, and from being false.
    """

    array: Any
    reads_state: bool = False
    reads_noise: bool = False
    reads_unseen: bool = False
    gaps: tuple[Array, Array] | None = None


class Site(NamedTuple):
    """Where a condition is tested. If it `is_continuous`, as a maximum is, a near miss changes next to nothing."""

    source: Source
    reads_state: bool
    reads_noise: bool
    reads_unseen: bool
    is_continuous: bool


class Draw(NamedTuple):
    """`form` tells its law, its type and its shape."""

    source: Source
    form: str
    size: int


class Replacements(NamedTuple):
    """For each draw in turn, the place of its `normals`, or None to leave it as it is. `gammas` has the laws of those
    that are gamma draws, by their numbers.
    """

    normals: Array
    offsets: Sequence[int | None]
    gammas: Mapping[int, Transform]


class Reader:
    """Evaluates a step once. Without `replacements`, every draw is left as it is.

    It then knows the `sites`, and the `gaps` to either side of each; the `draws`, their `keys` and the `shapes` of the
    gamma laws among them; the parts that are `unseen`; and the `poles`, each with its distance from a division by 0.
    """

    def __init__(self, replacements: Replacements | None = None) -> None:
        self._replacements = replacements
        self.sites, self.gaps = list[Site](), list[tuple[Array, Array]]()
        self.draws, self.keys, self.shapes = list[Draw](), list[Array](), dict[int, Array]()
        self.unseen, self.poles = list[Source](), list[tuple[Source, Array]]()

    def run(self, program: Any, arguments: Sequence[Value], caller: JaxprEqn | None = None) -> list[Value]:
        """Within one of JAX's own functions, the `caller` is the user's operation that it serves."""
        binomials = binomial_draws(getattr(program, "jaxpr", program).eqns)

        def results_of(equation: JaxprEqn, read: Callable[[Any], Value]) -> list[Value]:
            operands, binomial = list(map(read, equation.invars)), binomials.get(id(equation.source_info.traceback))
            results = _as_it_is(equation, operands) if binomial else self._results(equation, operands, caller)
            if binomial and equation is binomial.equations[-1]:
                given = list(map(read, binomial.operands or ()))
                return [self._counted(caller or equation, binomial.equations, given, results[0], binomial_at)]
            return results

        return interpreted(program, arguments, Value, results_of)

    def _results(self, equation: JaxprEqn, operands: list[Value], caller: JaxprEqn | None) -> list[Value]:
        name, options = equation.primitive.name, equation.params
        if name in CALLS:
            return self._called(equation, operands, caller)
        if name == "cond":
            cases = [self.run(branch, operands[1:], caller) for branch in options["branches"]]
            return [_selected(operands[0], each) for each in zip(*cases, strict=True)]
        if name == "scan" and options["length"] <= _LONGEST_UNROLLED and caller is None:
            return self._unrolled(equation, operands)
        results = _as_it_is(equation, operands)
        if name == "random_bits":
            return [self._drawn(caller or equation, operands[0], results[0], _bits_at)]
        if name == "random_gamma":
            return [self._gamma_drawn(equation, operands, results[0], caller)]
        if name in _LOOPS | _CALLBACKS:
            return self._not_entered(equation, results, caller)
        if len(results) != 1 or not (results[0].reads_state or results[0].reads_noise):
            return results
        divisor = _divisor_of(equation, operands)
        if divisor is not None and divisor.reads_noise and divisor.array.size and not _is_sampler(caller):
            self.poles.append((source_of(caller or equation), jnp.min(jnp.abs(divisor.array))))
        return [self._tested(equation, operands, results[0], caller)]

    def _called(self, equation: JaxprEqn, operands: list[Value], caller: JaxprEqn | None) -> list[Value]:
        called, is_library = called_by(equation)
        is_normal = is_library and equation.params.get("name") == _NORMAL
        inside = _names_in(called) if is_library else set()
        if not is_normal and not (inside & _DRAWING and "while" in inside):
            return self.run(called, operands, caller or (equation if is_library else None))
        results = _as_it_is(equation, operands)
        if is_normal and jnp.issubdtype(results[0].array.dtype, jnp.floating):
            return [self._drawn(caller or equation, operands[0], results[0], jnp.asarray)]
        if equation.params.get("name") == _POISSON:
            inner = list(equations_in(getattr(called, "jaxpr", called)))
            return [self._counted(caller or equation, inner, operands, results[0], poisson_at)]
        self.unseen.append(source_of(caller or equation))
        return [each._replace(reads_unseen=True) for each in results]

    def _counted(
        self, equation: JaxprEqn, inner: list[JaxprEqn], given: list[Value], own: Value, at: Callable[..., Array]
    ) -> Value:
        """A Poisson or binomial draw by the `inner` equations, from a `given` key and parameters."""
        loops = [each for each in inner if each.primitive.name == "while"]
        if not given or not is_elementwise(loops, given[0].array, own.array):
            self.unseen.append(source_of(equation))
            return own._replace(reads_unseen=True)

        def from_normals(normals: Array, dtype: Any) -> Array:
            return at(normals.reshape(own.array.shape), *(each.array for each in given[1:])).astype(dtype)

        # Two counts from one key are related in a way that their quantiles are not.
        return self._drawn(equation, given[0], own, from_normals, law=f"count {len(self.draws)}")

    def _unrolled(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        body, turns = equation.params["jaxpr"], list(range(equation.params["length"]))
        fixed, carried = scan_layout(equation)
        carry, outputs = operands[fixed : fixed + carried], dict[int, list[Value]]()
        for turn in reversed(turns) if equation.params["reverse"] else turns:
            slices = [_from([each], each.array[turn]) for each in operands[fixed + carried :]]
            results = self.run(body, [*operands[:fixed], *carry, *slices])
            carry, outputs[turn] = results[:carried], results[carried:]
        columns = zip(*(outputs[turn] for turn in turns), strict=True)
        return [*carry, *(_from(column, jnp.stack([each.array for each in column])) for column in columns)]

    def _not_entered(self, equation: JaxprEqn, results: list[Value], caller: JaxprEqn | None) -> list[Value]:
        inside = {equation.primitive.name}.union(*map(_names_in, jaxprs_in_params(equation.params)))
        has_tests = caller is None and inside & (COMPARISONS | _EXTREMES)
        varies = any(each.reads_state or each.reads_noise for each in results)
        if varies and (has_tests or inside & (_DRAWING | _CALLBACKS)):
            self.unseen.append(source_of(caller or equation))
        return results

    def _drawn(
        self, equation: JaxprEqn, key: Value, own: Value, from_normals: Callable[..., Array], law: str = ""
    ) -> Value:
        """A key that the state picks might be that of another draw, so it is left alone."""
        shape, dtype, offset = own.array.shape, own.array.dtype, None
        if not key.reads_noise:
            return own
        if not key.reads_state:
            offset = self._replacements.offsets[len(self.draws)] if self._replacements else None
            self.draws.append(Draw(source_of(equation), f"{law} {dtype}{shape}", own.array.size))
            self.keys.append(jax.random.key_data(key.array).reshape(-1, 2))
        if offset is None or self._replacements is None:
            self.unseen.append(source_of(equation))
            return own._replace(reads_unseen=True)
        normals = self._replacements.normals[offset : offset + own.array.size]
        return own._replace(array=from_normals(normals, dtype).reshape(shape))

    def _gamma_drawn(self, equation: JaxprEqn, operands: list[Value], own: Value, caller: JaxprEqn | None) -> Value:
        """Its quantiles are tabulated, so its shape must be the same at every step."""
        (key, shape), number = operands, len(self.draws)
        if shape.reads_state or shape.reads_noise or key.reads_state:
            self.unseen.append(source_of(caller or equation))
            return own._replace(reads_unseen=True)
        if key.reads_noise:
            self.shapes[number] = jnp.ravel(shape.array)

        def from_normals(normals: Array, dtype: Any) -> Array:
            assert self._replacements is not None
            values = self._replacements.gammas[number].at(normals)
            return (jnp.log(values) if equation.params["log_space"] else values).astype(dtype)

        return self._drawn(caller or equation, key, own, from_normals)

    def _tested(self, equation: JaxprEqn, operands: list[Value], result: Value, caller: JaxprEqn | None) -> Value:
        """With its gaps, if it is a truth value."""
        name, kind = equation.primitive.name, operands[0].array.dtype
        is_number = jnp.issubdtype(kind, jnp.floating) or jnp.issubdtype(kind, jnp.signedinteger)
        if name in _EXTREMES and is_number and not _is_sampler(caller):
            first, second = (each.array for each in operands)
            self._add_lead(caller or equation, result, 1.0 * first - second)
        elif name in COMPARISONS and is_number and caller is None:
            result = result._replace(gaps=_gaps_of(result.array, 1.0 * operands[0].array - operands[1].array))
            # Two real numbers are never equal by chance.
            is_exact = name in ("eq", "ne") and jnp.issubdtype(kind, jnp.floating)
            self._add_site(equation, result, is_continuous=is_exact)
        elif jnp.issubdtype(kind, jnp.floating) and _cliffs_of(equation) and not _is_sampler(caller):
            for cliff in _cliffs_of(equation):
                self._add_lead(caller or equation, result, operands[0].array - cliff)
        elif name in _PICKING and is_number and 1 < operands[0].array.size <= _FEW and not _is_sampler(caller):
            elements = _PICKING[name] * 1.0 * jnp.ravel(operands[0].array)
            for place, element in enumerate(elements):
                self._add_lead(caller or equation, result, element - jnp.delete(elements, place).max())
        elif kind == np.bool_ and caller is None and (joined := _joined(equation, operands)) is not None:
            result = result._replace(gaps=joined)
            if name != "not":
                self._add_site(equation, result)
        return result

    def _add_lead(self, equation: JaxprEqn, result: Value, lead: Array) -> None:
        """A site that tests whether the `lead` is positive."""
        self._add_site(equation, result._replace(gaps=_gaps_of(lead > 0, lead)), is_continuous=True)

    def _add_site(self, equation: JaxprEqn, test: Value, is_continuous: bool = False) -> None:
        """An array of tests has a side if any of its elements has."""
        source = source_of(equation)
        if test.gaps is not None and jnp.size(test.gaps[0]) and not (source.file or "").startswith(_PACKAGE):
            self.sites.append(Site(source, test.reads_state, test.reads_noise, test.reads_unseen, is_continuous))
            self.gaps.append((jnp.min(test.gaps[0]), jnp.min(test.gaps[1])))


def _divisor_of(equation: JaxprEqn, operands: list[Value]) -> Value | None:
    """Any real power may be a negative one."""
    name = equation.primitive.name
    if name in ("rsqrt", "pow") or (name == "integer_pow" and equation.params["y"] < 0):
        return operands[0]
    return operands[1] if name == "div" else None


def _cliffs_of(equation: JaxprEqn) -> tuple[float, ...]:
    name, options = equation.primitive.name, equation.params
    is_high_power = name == "integer_pow" and abs(options["y"]) > _HIGHEST_PLAIN_POWER
    is_truncation = name == "convert_element_type" and jnp.issubdtype(options["new_dtype"], jnp.integer)
    return (-1, 1) if is_high_power or is_truncation else _STEEP.get(name, ())


def _is_sampler(caller: JaxprEqn | None) -> bool:
    """JAX's samplers clamp their uniform numbers, which is no condition of the model."""
    return caller is not None and bool(_names_in(called_by(caller)[0]) & _DRAWING)


def _as_it_is(equation: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
    return [_from(operands, array) for array in bound(equation, [each.array for each in operands])]


def _from(operands: Sequence[Value], array: Array) -> Value:
    return Value(
        array,
        any(each.reads_state for each in operands),
        any(each.reads_noise for each in operands),
        any(each.reads_unseen for each in operands),
    )


def _selected(index: Value, cases: Sequence[Value]) -> Value:
    return _from([index, *cases], lax.select_n(index.array, *(each.array for each in cases)))


def _names_in(program: Any) -> set[str]:
    return {each.primitive.name for each in equations_in(getattr(program, "jaxpr", program))}


def _gaps_of(holds: Array, difference: Array) -> tuple[Array, Array]:
    gap = jnp.fmax(jnp.abs(difference).astype(jnp.float64), _LEAST_GAP)
    return jnp.where(holds, 0.0, gap), jnp.where(holds, gap, 0.0)


def _joined(equation: JaxprEqn, operands: list[Value]) -> tuple[Array, Array] | None:
    """The gaps of "and" add up, and "or" has the least. A truth value without gaps is one unit from changing."""
    name = equation.primitive.name
    pairs = [each.gaps or _gaps_of(each.array, jnp.ones(each.array.shape)) for each in operands]
    if name == "not":
        return pairs[0][::-1]
    if name in ("and", "or"):
        to_true, to_false = (jnp.stack(jnp.broadcast_arrays(*side)) for side in zip(*pairs, strict=True))
        axes = (0,)
    elif name in ("reduce_and", "reduce_or") and operands[0].array.size:
        (to_true, to_false), axes = pairs[0], equation.params["axes"]
    else:
        return None
    if name.endswith("and"):
        return to_true.sum(axes), to_false.min(axes)
    return to_true.min(axes), to_false.sum(axes)


def _bits_at(normals: Array, dtype: Any) -> Array:
    """Uniform random bits that rise with the normal numbers."""
    width = 8 * dtype.itemsize
    from_the_end = (erfc(jnp.abs(normals) / math.sqrt(2)) * 2.0 ** (width - 1)).astype(dtype)
    if width == 64:
        # A float has too few digits for the low bits, which `randint` reads. All but the leading 32 are scrambled.
        scrambled = splitmix(lax.bitcast_convert_type(normals, jnp.uint64), jnp.int32(0))
        from_the_end ^= scrambled >> (32 + lax.clz(from_the_end))
    return stored_together(jnp.where(normals < 0, from_the_end, ~from_the_end))


def offsets_for(draws: Sequence[Draw], keys: Sequence[np.ndarray], most: int) -> tuple[list[int | None], int]:
    """Where each draw finds its normal numbers, and how many those are in all, up to `most`.

    Draws of one form from one key are equal, and stay so. Others that share a key are related, and are left alone.
    """
    names = [(draw.form, key.tobytes()) for draw, key in zip(draws, keys, strict=True)]
    distinct = dict(zip(names, keys, strict=True))
    uses = Counter(row.tobytes() for key in distinct.values() for row in key)
    places, total = dict[tuple[str, bytes], int](), 0
    for name, draw in zip(names, draws, strict=True):
        is_alone = all(uses[row.tobytes()] == 1 for row in distinct[name])
        if name not in places and is_alone and total + draw.size <= most:
            places[name], total = total, total + draw.size
    return [places.get(name) for name in names], total

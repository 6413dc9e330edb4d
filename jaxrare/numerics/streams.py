"""Counter-based random numbers: each is a function of (key, path, step, draw) alone.

A path's seed is its number encrypted under the key by Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw,
2011), the cipher of `jax.random`. Its steps then read SplitMix64 (Steele, Lea and Flood, 2014) from that
seed, which can be computed at any position and costs a quarter of the cipher.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.numerics.arrays import Leaf, quick_log, quick_sine
from jaxrare.numerics.seeds import key_data_of_seed
from jaxrare.runtime.errors import InputError

Key = int | Array | np.ndarray


_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LOW = 0xFFFFFFFF
_GAMMA = 0x9E3779B97F4A7C15


def threefry(key0: Any, key1: Any, x0: Any, x1: Any) -> tuple[Any, Any]:
    """Encrypt the counter (x0, x1). Takes uint32 arrays of NumPy or JAX."""
    schedule = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0 = x0 + schedule[group % 3]
        x1 = x1 + (schedule[(group + 1) % 3] + np.uint32(group))
    return x0, x1


def key_data_of(key: Key) -> Any:
    """The two uint32 words of a JAX key. An integer seed stands for `jax.random.key(seed)`."""
    if not isinstance(key, jax.Array | np.ndarray):
        return key_data_of_seed(key)
    key_data = jax.random.key_data(key) if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    if key_data.dtype != np.uint32 or key_data.shape != (2,):
        raise InputError("key must be an integer seed or one Threefry key, as made by jax.random.key(seed).")
    return key_data


def fold_in(key_data: Any, index: int | np.ndarray, xp: ModuleType = np) -> Any:
    """`jax.random.fold_in` for batches of keys, and with 64-bit indices that do not wrap. A traced key needs `jnp`."""
    key_data, wide = xp.asarray(key_data), np.asarray(index, np.uint64)
    with np.errstate(over="ignore"):
        halves = (wide >> 32).astype(np.uint32), wide.astype(np.uint32)
        return xp.stack(threefry(key_data[..., 0], key_data[..., 1], *halves), axis=-1)


def path_seeds(key_data: Leaf, numbers: Leaf) -> Array:
    high, low = threefry(key_data[0], key_data[1], (numbers >> 32).astype(jnp.uint32), numbers.astype(jnp.uint32))
    return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)


def quick_seeds(key_data: Leaf, numbers: Array) -> Array:
    """For paths so short that the cipher would be much of their cost: SplitMix64 from one encrypted number."""
    return splitmix(path_seeds(key_data, jnp.int64(-1)), numbers)


def splitmix(seed: Array, position: Array) -> Array:
    """Output number `position`, from 0, of SplitMix64."""
    bits = seed + (position.astype(jnp.uint64) + 1) * np.uint64(_GAMMA)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def hashed(seed: Array, places: Array) -> Array:
    """32 random bits for each of these uint32 `places`: MurmurHash3's finaliser twice, once with each half of the seed.

    A CPU vectorises this better than SplitMix64.
    """
    bits = places
    for half in (seed, seed >> 32):
        bits ^= half.astype(jnp.uint32)
        bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
        bits ^= bits >> 16
    return bits


def to_uniform(bits: Array) -> Array:
    return ((bits >> 12).astype(jnp.float64) + 0.5) * 2.0**-52


def to_key(bits: Array) -> Array:
    return jax.random.wrap_key_data(jnp.stack([bits >> 32, bits]).astype(jnp.uint32), impl="threefry2x32")


def as_keys(key_data: np.ndarray) -> Array:
    """The inverse of `key_data_of`, for one key or a batch."""
    return jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")


def uniforms(bits: Array, shape: tuple[int, ...]) -> Array:
    """An array of them, from a sequence that `bits` seed."""
    return to_uniform(splitmix(bits, jnp.arange(math.prod(shape)).reshape(shape)) if shape else bits)


def normals(bits: Array, shape: tuple[int, ...]) -> Array:
    """An array of standard normal numbers by Box and Muller's method, in a form that a CPU can vectorise."""
    # A single uniform number is its bits themselves, so the angle would mirror the radius.
    radius, angle = (uniforms(each, shape or (1,)).reshape(shape) for each in (bits, ~bits))
    return jnp.sqrt(-2 * quick_log(radius)) * quick_sine(math.pi * (angle - 0.5))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stream:
    """The random numbers of one step of one path. Different values of `draw` are independent."""

    _seed: Array
    _step: Array
    _first: Array

    def bits(self, draw: int = 0) -> Array:
        """64 random bits."""
        # A further draw has a sequence of its own, seeded from a position that no step reaches.
        return self._first if draw == 0 else splitmix(splitmix(self._seed, jnp.uint64(2**62 + draw)), self._step)

    def uniform(self, draw: int = 0) -> Array:
        """A float64 strictly between 0 and 1."""
        return to_uniform(self.bits(draw))

    def key(self, draw: int = 0) -> Array:
        """A key for the samplers of `jax.random`."""
        return to_key(self.bits(draw))


def stream_at(seed: Array, step: Array) -> Stream:
    return Stream(seed, step, splitmix(seed, step))


def at_step(stream: Stream, step: Array) -> Stream:
    """The same path's stream at another step."""
    return stream_at(stream._seed, step)


def seed_and_step(stream: Stream) -> tuple[Array, Array]:
    """What `stream_at` makes it from."""
    return stream._seed, stream._step


def streams(bits: Array, count: int) -> Stream:
    """One for each of `count` particles, whose draws are arrays."""
    return stream_at(splitmix(bits, jnp.arange(count)), jnp.int32(0))

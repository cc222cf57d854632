"""Streams of random numbers. Each is fixed by a 64-bit key, which comes from the seed and a position in the run.

Single draws come from SplitMix64 (Steele, Lea and Flood), whose whole state is one word: a `stream` is an array (1,).
The filters' draws come eight at a time from eight xoshiro256++ generators (Blackman and Vigna), and their normals by
the Box-Muller transform.
"""

import math
from typing import Any

import numpy as np

from ismcmc.compiler.decorators import helper, inline
from ismcmc.compiler.lanes import WIDTH, Lanes, from_bits, interleave, to_bits
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Ints, Lanes1, WordLanes, Words, flat, lanes_array
from ismcmc.kernels.special import ONE_BITS, log_normal_number, polynomial

# The constants of SplitMix64: its increment, 2⁶⁴ over the golden ratio, and the multipliers of its output function.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
_SINE_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(8))  # sin(x) / x, in powers of x²
# How many `Lanes` of normals are made at once. More lets the processor overlap more work, but wastes more at each
# reseeding. Changing it changes every filter's draws.
_POOL = 32


def round_seed(seed: int, number: int) -> int:
    """The seed of the round with this number. Round 0 has the user's own.

    A round's surrogate depends on the random numbers of the round before, so the round must not use them again.
    """
    return root_key(seed, "round", number) % 2**63 if number else seed


def root_key(seed: int, purpose: str, *position: int) -> int:
    """The 64-bit key for one use of the seed, which a purpose and a position name, such as ("phase2", chain)."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int.from_bytes(purpose.encode()), *position))
    return int(sequence.generate_state(1, np.uint64).view(np.int64)[0])


@inline
def _scramble(z: Any) -> Any:
    """The output function of SplitMix64, a one-to-one mixing of the bits of a word."""
    z = (z ^ (z >> np.uint64(30))) * _FIRST_MULTIPLIER
    z = (z ^ (z >> np.uint64(27))) * _SECOND_MULTIPLIER
    return z ^ (z >> np.uint64(31))


@inline
def subkey(key: int, index: int) -> Any:
    """The key of the substream `index` of `key`, as an int64."""
    return np.int64(_scramble(np.uint64(key) ^ _scramble(np.uint64(index + 1) * _GOLDEN)))


@inline
def next_word(stream: Words) -> Any:
    """The stream's next 64 random bits, as a uint64."""
    stream[0] += _GOLDEN
    return _scramble(stream[0])


@inline
def uniform(stream: Words) -> float:
    """Uniform on (0, 1), both ends excluded."""
    return (np.int64(next_word(stream) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def normal(stream: Words) -> float:
    """One standard normal, by the Box-Muller transform."""
    return math.sqrt(-2.0 * math.log(uniform(stream))) * math.cos(2.0 * math.pi * uniform(stream))


class Noise(Struct):
    """A filter's source of random numbers. It makes standard normals a pool at a time."""

    stream: Words  # (1,) for single draws, such as those of resampling
    generators: WordLanes  # (4,) the state of a xoshiro256++ generator in each lane
    pool: Lanes1  # (_POOL,) standard normals
    used: Ints  # (1,) how many entries of the pool have been handed out
    antithetic: bool  # whether neighbouring lanes of normals hold z and −z


def new_noise(antithetic: bool = False) -> Noise:
    """A `Noise`, which has to be given a key with `reseed` before it is used."""
    generators = lanes_array(4, dtype=np.uint64)
    return Noise(np.zeros(1, np.uint64), generators, lanes_array(_POOL), np.zeros(1, np.int64), antithetic)


@helper
def reseed(noise: Noise, key: int) -> None:
    """Restart the stream and the eight generators from `key`, and discard what is left in the pool."""
    noise.stream[0] = key
    words = flat(noise.generators)
    for i in range(4 * WIDTH):
        words[i] = next_word(noise.stream)
    noise.used[0] = _POOL


@inline
def _xoshiro(state: WordLanes) -> Any:
    """Advance the xoshiro256++ generator in each lane, and return its 64 random bits."""
    a = state[0]
    b = state[1]
    c = state[2] ^ state[0]
    d = state[3] ^ state[1]
    total = a + state[3]
    state[0] = a ^ d
    state[1] = b ^ c
    state[2] = c ^ (b << 17)
    state[3] = (d << 45) | (d >> 19)
    return ((total << 23) | (total >> 41)) + a


@helper
def _refill(noise: Noise) -> None:
    """Fill the pool by the Box-Muller transform, in short loops whose iterations the processor can overlap.

    The first loop draws uniforms u on (0, 1], the second turns them into radii √(−2 log u), and the third multiplies
    each radius by the cosine and the sine of a uniform angle.
    """
    pool = noise.pool
    pairs = _POOL // 4 if noise.antithetic else _POOL // 2
    for i in range(pairs):
        pool[i] = 2.0 - from_bits((_xoshiro(noise.generators) >> 12) | ONE_BITS)
    for i in range(pairs):
        pool[i] = math.sqrt(-2.0 * log_normal_number(pool[i]))
    for i in range(pairs):
        word = _xoshiro(noise.generators)
        # Doubling an angle within ±π/4 covers half the circle, and a spare bit, as the radius's sign, picks the half.
        angle = (from_bits((word >> 12) | ONE_BITS) - 1.5) * (math.pi / 2)
        sine = angle * polynomial(angle * angle, _SINE_SERIES)
        radius = from_bits(to_bits(pool[i]) ^ (word << 63))
        pool[i] = radius * (1.0 - 2.0 * sine * sine)
        pool[pairs + i] = radius * 2.0 * sine * math.sqrt(1.0 - sine * sine)
    if noise.antithetic:
        for i in range(_POOL // 2):
            pool[i], pool[_POOL // 2 + i] = interleave(pool[i], -pool[i])
    noise.used[0] = 0


@inline
def normals(noise: Noise) -> Lanes:
    """Eight standard normals. They are independent, unless the noise is antithetic."""
    if noise.used[0] == _POOL:
        _refill(noise)
    used = noise.used[0]
    noise.used[0] = used + 1
    return noise.pool[used]


@inline
def uniforms(noise: Noise) -> Lanes:
    """Eight independent uniforms on [0, 1)."""
    return from_bits((_xoshiro(noise.generators) >> 12) | ONE_BITS) - 1.0

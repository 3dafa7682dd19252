"""Random numbers for compiled code.

The generator is SplitMix64: a counter and a mixing function. Its whole state is one integer that
is passed in and handed back, so it lives in a register, and a loop of draws can be vectorised.
Each step of each run starts its own stream, which leaves nothing to checkpoint.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from dkfem.support.arrays import Floats
from dkfem.support.jit import compiled, inline

type State = np.uint64

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_F = np.float32


@inline
def _mix(z: State) -> State:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def stream(seed: int, run: int, step: int, rank: int) -> State:
    """The state that a step starts from. The initial draw is step -1."""
    s = _mix(np.uint64(seed) + _STRIDE)
    s = _mix(s + np.uint64(run + 1) * _STRIDE)
    s = _mix(s + np.uint64(step + 2) * _STRIDE)
    return _mix(s + np.uint64(rank + 1) * _STRIDE)


def generator(seed: int, run: int, step: int, rank: int) -> np.random.Generator:
    """The counterpart of `stream` for code that is not compiled."""
    return np.random.Generator(np.random.SFC64(int(stream(seed, run, step, rank))))


@inline
def bits(s: State) -> tuple[State, np.uint64]:
    """64 random bits."""
    s = np.uint64(s) + _STRIDE
    return s, _mix(s)


@inline
def uniform(s: State) -> tuple[State, float]:
    """A uniform number in the open interval (0, 1)."""
    s, b = bits(s)
    return s, (float(np.int64(b >> np.uint64(12))) + 0.5) * 2.0**-52


@inline
def exponential(s: State) -> tuple[State, float]:
    """An exponential number of mean 1."""
    s, u = uniform(s)
    return s, -math.log(u)


@inline
def normal(s: State) -> tuple[State, float]:
    """One standard normal. `fill_normals` is much faster for many."""
    s, u = uniform(s)
    s, v = uniform(s)
    return s, math.sqrt(-2.0 * math.log(u)) * math.cos(2.0 * math.pi * v)


@inline
def direction(s: State, d: int) -> tuple[State, tuple[float, float, float]]:
    """A uniform unit vector in `d` dimensions, padded with zeros."""
    x = y = z = 1.0
    square = 3.0
    while square >= 1.0:
        s, x = uniform(s)
        s, y = uniform(s)
        s, z = uniform(s)
        x, y, z = 2.0 * x - 1.0, (2.0 * y - 1.0) * (d > 1), (2.0 * z - 1.0) * (d > 2)
        square = x * x + y * y + z * z
    scale = 1.0 / math.sqrt(square)
    return s, (x * scale, y * scale, z * scale)


def _bitcast(_context: object, value: numba.types.Type) -> tuple[object, object]:
    """The bits of a float32 as an int32, or the other way round."""
    other = numba.int32 if value == numba.float32 else numba.float32
    return other(value), lambda context, builder, _, args: builder.bitcast(
        args[0], context.get_value_type(other)
    )


_reinterpret: Any = intrinsic(_bitcast)


@inline
def _log(x: np.float32) -> np.float32:
    """The logarithm to single precision, without a library call that would stop vectorising."""
    raw = _reinterpret(x)
    exponent = np.int32(raw - 0x3F3504F3) >> 23  # leaves a mantissa between √½ and √2
    mantissa = _reinterpret(np.int32(raw - (exponent << 23)))
    t = (mantissa - _F(1)) / (mantissa + _F(1))
    u = t * t
    series = _F(2) + u * (_F(2 / 3) + u * (_F(2 / 5) + u * _F(2 / 7)))
    return _F(np.int32(exponent)) * _F(math.log(2.0)) + t * series


@inline
def _normal_pair(b: np.uint64) -> tuple[np.float32, np.float32]:
    """Box–Muller on 64 bits: 31 for the radius, which reaches 6.6, and 32 for the angle."""
    u = (_F(np.int32(b >> np.uint64(33))) + _F(0.5)) * _F(2.0**-31)
    radius = np.sqrt(np.abs(_F(2) * _log(u)))
    x = _F(np.int32(b)) * _F(math.pi * 2.0**-32)  # half the angle
    y = x * x
    sine = _F(1 / 120) + y * (_F(-1 / 5040) + y * (_F(1 / 362880) - y * _F(1 / 39916800)))
    sine = x * (_F(1) + y * (_F(-1 / 6) + y * sine))
    cosine = _F(1 / 24) + y * (_F(-1 / 720) + y * (_F(1 / 40320) - y * _F(1 / 3628800)))
    cosine = _F(1) + y * (_F(-0.5) + y * cosine)
    return radius * (_F(1) - _F(2) * sine * sine), radius * _F(2) * sine * cosine


@compiled
def fill_normals(s: State, out: Floats) -> State:
    """Fill a one-dimensional array with standard normals of single precision."""
    s = np.uint64(s)
    half = len(out) // 2
    low, high = out[:half], out[half:]
    for i in range(half):
        low[i], high[i] = _normal_pair(_mix(s + np.uint64(i + 1) * _STRIDE))
    s, b = bits(s + np.uint64(half) * _STRIDE)
    if len(out) % 2:
        out[-1] = _normal_pair(b)[0]
    return s


# Above this variance a count is drawn as a rounded normal with the right mean, variance and
# skewness. Its distribution function is then within 1e-3 of the exact one.
NORMAL_VARIANCE = 50.0


@inline
def skewed_count(z: float, mean: float, variance: float, asymmetry: float) -> float:
    """The count for a normal `z` (Cornish–Fisher). `asymmetry` is third cumulant over variance."""
    spread = math.sqrt(variance - 1 / 12 - asymmetry * asymmetry / 18)
    return max(np.floor(mean + spread * z + asymmetry * (z * z - 1.0) * (1 / 6) + 0.5), 0.0)


@inline
def invert(u: float, first: float, a: float, b: float, most: int) -> int:
    """The count for a uniform `u`, if P(0) = first and P(k)/P(k − 1) = a/k − b."""
    k, mass = 0, first
    while u > mass and k < most and mass > 1e-80:
        u -= mass
        k += 1
        mass *= a / k - b
    return k


@compiled
def poisson(s: State, mean: float) -> tuple[State, int]:
    """A Poisson number. It saturates at 1e17."""
    s = np.uint64(s)
    if not mean > 0.0:
        return s, 0
    if mean < NORMAL_VARIANCE:
        s, u = uniform(s)
        return s, invert(u, math.exp(-mean), mean, 0.0, 1000)
    s, z = normal(s)
    mean = min(mean, 1e17)
    return s, int(skewed_count(z, mean, mean, 1.0))


@compiled
def binomial(s: State, n: int, p: float) -> tuple[State, int]:
    """Successes in `n` trials of probability `p`."""
    s = np.uint64(s)
    if n <= 0 or not p > 0.0:
        return s, 0
    if p >= 1.0:
        return s, n
    rare = min(p, 1.0 - p)
    variance = n * rare * (1.0 - rare)
    if variance < NORMAL_VARIANCE:
        odds = rare / (1.0 - rare)
        s, u = uniform(s)
        k = invert(u, math.exp(n * math.log1p(-rare)), (n + 1) * odds, odds, n)
    else:
        s, z = normal(s)
        k = int(skewed_count(z, n * rare, variance, 1.0 - 2.0 * rare))
    return s, (k if p <= 0.5 else n - k)

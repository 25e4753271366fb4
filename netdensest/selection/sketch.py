"""A sketch is a coordinated sample of a distribution. Any two give an estimate of their pair's `Masses`.

Those are a's probability where a exceeds b, b's where b exceeds a, and their total variation distance (TV). The idea
is that of weighted MinHash: similar distributions draw mostly the same samples.

Every element x owns one fixed Poisson process, whose arrivals fall into random buckets. A distribution
a runs that process at the speed a(x), and its sketch is the first arrival time in each bucket: a sample
of a per bucket, drawn with the randomness that all sketches share (after Ertl's ProbMinHash, 2020).

In one bucket, the earlier of two sketches' times is exponential with rate Σ max(a, b) = 1 + TV. It is
a's exactly when its element has a(x) > b(x), and the two tie when a(x) = b(x). Wins per unit of time
waited therefore estimate the masses of any pair, from two short vectors and no table of pairs.
"""

import math

import numpy as np

from netdensest.kernels.hashing import GOLDEN, mix64
from netdensest.kernels.jit import inline, kernel, summing_kernel
from netdensest.selection.hypotheses import Masses

BUCKETS = 1024  # 4 KiB a sketch, and an error near 0.03 in each mass
BUCKETS_PER_SAMPLE = 10  # keeps the sketch's error at about a third of the sampling error
BUCKET_STRIDE = 64  # buckets; whole strides leave the vectorised loop no remainder
HORIZON = np.float32(3.0)  # later arrivals are not drawn; the estimates allow for that censoring
BUCKET_BITS = 24  # the low bits of a random state choose the bucket, and the others give the waiting time
UNIFORM_STEP = 2.0 ** (BUCKET_BITS - 64)  # scales those other bits to [0, 1)


def sketch(elements: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return a distribution's sketch: the first arrival time in each bucket, or HORIZON if none is earlier."""
    times = np.full(BUCKETS, HORIZON)
    _first_arrivals(elements, probabilities, times)
    return times


def estimate_masses(
    sketches: np.ndarray, first: np.ndarray, second: np.ndarray, samples: int | None = None
) -> Masses:
    """Estimate the masses of the pairs of rows `first[i]`, `second[i]` of `sketches`.

    Each mass has an error near 1/√buckets, so a test on few `samples` needs only the first buckets.
    """
    masses = Masses(*np.empty((3, len(first))))
    buckets = (
        math.ceil(BUCKETS_PER_SAMPLE * samples / BUCKET_STRIDE) * BUCKET_STRIDE
        if samples
        else sketches.shape[1]
    )
    _compare(sketches, buckets, first, second, masses)
    return masses


@kernel
def _first_arrivals(elements: np.ndarray, probabilities: np.ndarray, times: np.ndarray) -> None:
    for i in range(len(elements)):
        add_to_sketch(elements[i], probabilities[i], times)


@inline
def add_to_sketch(element: np.uint64, probability: float, times: np.ndarray) -> None:
    """Run an element's Poisson process up to HORIZON, and keep the earliest time in each bucket."""
    speed, state, elapsed = probability * len(times), mix64(element + GOLDEN), 0.0
    # The wait -log(1 - u) is at least u, so most elements stop here without computing the logarithm.
    while elapsed + _uniform(state) < HORIZON * speed:
        elapsed -= np.log(1 - _uniform(state))
        # This scales the low bits to the index of a bucket.
        bucket = (state & np.uint64((1 << BUCKET_BITS) - 1)) * np.uint64(len(times)) >> np.uint64(BUCKET_BITS)
        times[bucket] = min(times[bucket], elapsed / speed)
        state = mix64(state + GOLDEN)


@inline
def _uniform(state: np.uint64) -> np.float64:
    """Return a number in [0, 1) from the high bits of a random state."""
    return np.int64(state >> np.uint64(BUCKET_BITS)) * np.float64(UNIFORM_STEP)


@summing_kernel
def pair_masses(a: np.ndarray, b: np.ndarray) -> tuple[float, float, float]:
    """Return the fields of `Masses` for the pair with these two sketches."""
    one, zero = np.float32(1), np.float32(0)
    a_wins = b_wins = arrivals = waited = zero
    for j in range(len(a)):
        earlier = a[j] if a[j] < b[j] else b[j]
        a_wins += one if a[j] < b[j] else zero
        b_wins += one if b[j] < a[j] else zero
        arrivals += one if earlier < HORIZON else zero
        waited += earlier
    distance = min(max(arrivals / waited - one, zero), one) if a_wins + b_wins else zero
    return a_wins / waited, b_wins / waited, distance  # type: ignore[return-value]


@kernel
def _compare(
    sketches: np.ndarray, buckets: int, first: np.ndarray, second: np.ndarray, masses: Masses
) -> None:
    """Estimate the masses of each pair from the first `buckets` of their sketches."""
    for pair in range(len(first)):
        masses.first[pair], masses.second[pair], masses.distance[pair] = pair_masses(
            sketches[first[pair]][:buckets], sketches[second[pair]][:buckets]
        )

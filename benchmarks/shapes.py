"""Events of several shapes. Each takes calm traffic and the senders of two attacks, and starts at once."""

from collections.abc import Callable

import numpy as np

from benchmarks.scenes import Traffic

LEARNED = 60  # seconds of calm traffic before a scene
THREE = np.repeat([0xCB007101, 0xCB007102, 0xC6336409], [5, 3, 2])


def ramp(calm: Traffic, senders: np.ndarray, _: np.ndarray) -> Traffic:
    return calm + calm.attack(senders, lambda t: 0.6 * t / 120, calm.start, 120)


def short_pulses(calm: Traffic, senders: np.ndarray, _: np.ndarray) -> Traffic:
    return _first(calm, 80) + calm.attack(senders, lambda t: 0.6 * (t % 5 < 0.3), calm.start, 60)


def long_pulses(calm: Traffic, senders: np.ndarray, _: np.ndarray) -> Traffic:
    return _first(calm, 80) + calm.attack(senders, lambda t: 0.5 * (t % 8 < 2), calm.start, 60)


def nested(calm: Traffic, first: np.ndarray, second: np.ndarray) -> Traffic:
    return (
        _first(calm, 80)
        + calm.attack(first, 0.3, calm.start, 60)
        + calm.attack(second, 0.3, calm.start + 20, 15)
    )


def returning(calm: Traffic, senders: np.ndarray, _: np.ndarray) -> Traffic:
    return _first(calm, 80) + calm.attack(senders, lambda t: 0.2 * (t % 45 < 12), calm.start, 60)


def spoofed_flood(calm: Traffic, *_: np.ndarray) -> Traffic:
    return calm + calm.attack(None, 0.2, calm.start, 120)


def loss(calm: Traffic, *_: np.ndarray) -> Traffic:
    calm = _first(calm, 40)
    return calm.where((calm.source % 3 > 0) | (calm.time > calm.start + 17))


def newcomers(calm: Traffic, *_: np.ndarray) -> Traffic:
    return _first(calm, 40) + calm.attack(THREE, 0.3, calm.start, 12)


def volume(calm: Traffic, *_: np.ndarray) -> Traffic:
    surge = _first(calm, 30)
    return _first(calm, 60) + surge.where(np.arange(len(surge.time)).repeat(4))


def restart(calm: Traffic, *_: np.ndarray) -> Traffic:
    return calm.between(calm.start + 100, np.inf)


def _first(traffic: Traffic, seconds: float) -> Traffic:
    return traffic.between(0, traffic.start + seconds)


SHAPES: dict[str, Callable[[Traffic, np.ndarray, np.ndarray], Traffic]] = {
    "a ramp to 60% in 120 s": ramp,
    "60% for 0.3 s in every 5, until 55.3": short_pulses,
    "50% for 2 s in every 8, until 58": long_pulses,
    "30% until 60, and another attack from 20 to 35": nested,
    "20% until 12, and again from 45 to 57": returning,
    "20% of fresh addresses until 120": spoofed_flood,
    "a third of the sources gone until 17": loss,
    "three newcomers with 30% until 12": newcomers,
    "five times the volume until 30": volume,
    "a restart 100 s later": restart,
}

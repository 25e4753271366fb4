"""These are slow, plain versions of the kernels, for tests to compare with. Nothing here imports the package."""

import statistics
from collections import Counter


def shares(counts):
    total = sum(counts.values())
    return {source: count / total for source, count in counts.items()}


def distance(a, b):
    """Return the total variation distance between two dictionaries of counts."""
    a, b = shares(a), shares(b)
    return sum(abs(a.get(x, 0) - b.get(x, 0)) for x in a | b) / 2


def first_wins(a, b, samples, test):
    """Return whether `a` beats `b`, both lists of probabilities, by the textbook definition of the test."""
    vote = [(x > y) - (x < y and test == "signed") for x, y in zip(a, b, strict=True)]
    observed = sum(vote[x] for x in samples) / len(samples)
    by_a, by_b = (sum(p * v for p, v in zip(d, vote, strict=True)) for d in (a, b))
    return abs(by_a - observed) < abs(by_b - observed)


def ticks(times, width, grace, step):
    """Return each packet's tick, or "late" or "ahead", for a whole capture."""
    assigned, first_open = [], 0
    for i, now in enumerate(times):
        consensus = statistics.median_low(times[i : i + 9])
        if max(now, consensus) < first_open * width - step and len(times) - i > 4:
            first_open = 0
        closes = (first_open + 1) * width + grace
        if now < first_open * width:
            assigned.append("late")
        elif now > max(consensus, closes) + step:
            assigned.append("ahead")
        else:
            first_open = max(first_open, (min(now, consensus) - grace) // width)
            assigned.append(now // width)
    return assigned


def windows(packets, width):
    """Return the counts of sources by tick, for (time, source) pairs."""
    found = {}
    for time, source in packets:
        found.setdefault(time // width, Counter())[source] += 1
    return dict(sorted(found.items()))


def knockout(places, samples, step, finalists, first_wins):
    """Return the finalists of the fast tournament and its operations. A place holds a candidate or None.

    Round i uses the first `step`·i samples, and each place meets the one half the list further on.
    """
    operations = rounds = 0
    while len(places) > finalists:
        games, rounds = min(len(places) // 2, len(places) - finalists), rounds + 1
        kept, seen = places[:-games], samples[: step * rounds]
        for game, second in enumerate(places[-games:]):
            if kept[game] is None:
                kept[game] = second
            elif second is not None:
                operations += len(seen)
                kept[game] = kept[game] if first_wins(kept[game], second, seen) else second
        places = kept
    return [candidate for candidate in places if candidate is not None], operations

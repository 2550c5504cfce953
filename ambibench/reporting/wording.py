"""Phrases that the report and the leaderboard share."""

from collections.abc import Iterable, Sequence

from ambibench.scoring.columns import METRICS, Metric
from ambibench.suites.benchmark import Benchmark

_COUNTS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def in_words(names: Sequence[str]) -> str:
    """The names as a sentence lists them.

    >>> in_words(["ls", "si", "sd"])
    'ls, si and sd'
    """
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def ranked_splits(benchmark: Benchmark) -> str:
    """What the splits of the main ranking are called together, also in intervals.csv."""
    splits = benchmark.rankings[0].splits
    kind = "test" if splits == benchmark.test_splits else "main"
    return f"{_COUNTS[len(splits)]} {kind} splits"


def sign_of_gains(metric: Metric) -> str:
    """Return a sentence to append to a note on gains, if a good gain is negative in this metric."""
    return (
        "" if metric.higher_is_better else " Lower is better, so a negative gain is an improvement."
    )


def latency_text(seconds: float | None) -> str:
    """Return a latency as a table shows it, or "" if it is not known."""
    return "" if seconds is None else f"{round(1000 * seconds, 1):g} ms"


def time_text(relative_time: float | None) -> str:
    """Return a multiple of the time of ``ls`` as a table shows it, or "" if it is not known."""
    if relative_time is None:
        return ""
    return f"{relative_time:,.{0 if relative_time >= 10 else 1}f}×"


def units(metrics: Iterable[str]) -> str:
    """Return a sentence that gives the unit of each of these metrics that has one.

    >>> units(["si_sdr", "mse", "ild_error", "direction_error"])
    'In dB: SI-SDR and ILD err.; in degrees: Direction err.'
    """
    metrics = list(metrics)
    named = {
        unit: [METRICS[key].heading for key in metrics if METRICS[key].unit == unit]
        for unit in dict.fromkeys(metric.unit for metric in METRICS.values() if metric.unit)
    }
    text = "; ".join(f"in {unit}: {in_words(names)}" for unit, names in named.items() if names)
    return text and f"I{text[1:].rstrip('.')}."

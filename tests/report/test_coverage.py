"""Each interval of a default table or plot holds the truth as often as it claims."""

import itertools

import numpy as np
import pytest

from sejax import report
from sejax.sweep import Runs
from sejax.sweep.protocol import NEVER, RUN_DTYPE, Protocol
from sejax.sweep.store import StoredBatch
from tests.report.made_up import record

SIZES = 6, 7, 9, 10, 17, 30  # at 9 and 17 the exact coverage is nearest to 95%
LEAST = 0.94
DRAWS = {
    "skewed": lambda generator, shape: generator.lognormal(0, 2, shape),
    "two-valued": lambda generator, shape: np.where(generator.random(shape) < 0.45, 8.0, 0.25),
    "rarely huge": lambda generator, shape: 1 / generator.random(shape) ** 3,
}
# The episodes of a run, and those between evaluations. The times' medians are from 12 to 400.
SCHEDULES = {"exact": (10**4, 1), "rough": (10**4, 100), "censored": (40, 1), "both": (60, 20)}


class Simulated(Runs):
    """Runs whose curves are in memory."""

    def __init__(self, protocol, table, curves):
        instances, seeds = table.shape
        table["instance"], table["seed"] = np.indices(table.shape)
        entry = record("g", "a") | {"instances": instances, "seeds": seeds}
        super().__init__(entry, protocol, [StoredBatch(None, table.ravel(), 3)])
        self._curves = curves

    def curve(self, name, instances=slice(None)):
        return self._curves[name][instances].copy()


def observed(times, episodes, eval_every):
    """What a sweep records of runs that solve after `[instance, seed]` episodes of 3 samples."""
    protocol = Protocol(episodes, eval_every, 0, 1e-6, False, False)
    table = np.zeros(times.shape, RUN_DTYPE)
    seen = np.ceil(times / eval_every) * eval_every
    for name, length in ("episode", 1), ("samples", 3):
        for kind in "solved", "stayed_solved":
            table[f"{kind}_{name}"] = np.where(seen <= episodes, length * seen, NEVER)
        table[f"final_{name}"] = length * episodes
    samples = np.broadcast_to(3.0 * protocol.schedule, (*times.shape, protocol.evaluations))
    return Simulated(protocol, table, {"samples": samples})


def draw_values(kind, generator, shape):
    """`[instance, seed, ...]`: the seeds of an instance share most of their value."""
    of_instance = DRAWS[kind](generator, (shape[0], 1, *shape[2:]))
    return of_instance * (generator.choice([0.5, 1.5], shape) if shape[1] > 1 else 1)


@pytest.mark.parametrize("seeds", [1, 3])
@pytest.mark.parametrize("kind", DRAWS)
def test_final_values_and_curves(kind, seeds):
    generator, trials = np.random.default_rng(seeds), 10_000
    truth = np.median(draw_values(kind, generator, (10**6, seeds)).mean(1))
    for size in SIZES:
        values = draw_values(kind, generator, (size, seeds, trials))  # each point is a trial
        table = np.zeros((size, seeds), RUN_DTYPE)
        runs = Simulated(Protocol(trials, 1, 0, 1e-6, False, False), table, {"nash_conv": values})
        for *_, low, high in report.median_interval(values), report.median_curve(runs):
            assert np.mean((low <= truth) & (truth <= high)) >= LEAST


@pytest.mark.parametrize("kind", DRAWS)
def test_the_seeds_of_one_instance(kind):
    generator = np.random.default_rng(0)
    truth = np.median(DRAWS[kind](generator, 10**6))
    for size in SIZES:
        _, low, high = report.median_interval(DRAWS[kind](generator, (1, size, 10_000)))
        assert np.mean((low <= truth) & (truth <= high)) >= LEAST


@pytest.mark.parametrize(("size", "seeds"), [(6, 1), (10, 3), (30, 1)])
@pytest.mark.parametrize("kind", ["skewed", "two-valued"])
def test_times_and_their_ratios_under_every_schedule(kind, size, seeds):
    """Each interval contains the one that exact times would give, and so holds as often."""
    generator = np.random.default_rng(size)

    def draw_times(instances, trials):  # [learner, instance, seed, trial]
        first = 50 * draw_values(kind, generator, (instances, seeds, trials))
        return np.ceil([first, first * generator.lognormal(0.7, 0.5, (instances, 1, trials))])

    def quantities(times):  # the first learner's time, and its ratio to the second's
        first, second = times.mean(2, keepdims=True)
        return first, first / second

    times, truths = draw_times(size, 10_000), map(np.median, quantities(draw_times(10**6, 1)))
    exact = [report.median_interval(values) for values in quantities(times)]
    for truth, (_, low, high) in zip(truths, exact, strict=True):
        assert np.mean((low <= truth) & (truth <= high)) >= LEAST

    for schedule, trial in itertools.product(SCHEDULES.values(), range(25)):
        first, second = (observed(own, *schedule) for own in times[..., trial])
        time, ratio = np.array(exact)[:, 1:, trial]
        for (low, high), median in [
            (time, report.median_time_to_solve(first)),
            (3 * time, report.median_time_to_solve(first, "samples")),
            (ratio, report.median_ratio(first, second)),
            (ratio, report.median_ratio(first, second, "samples")),
        ]:
            assert median.low <= low * (1 + 1e-12) and high <= median.high * (1 + 1e-12)

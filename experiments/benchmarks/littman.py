"""Littman's comparison on soccer, with each trained max player scored exactly."""

import tempfile
from collections.abc import Iterator, Sequence

import numpy as np

import sejax
from experiments.benchmarks.measure import ROOT, print_table


def rows(folder: str) -> Iterator[Sequence[str]]:
    yield "max is", "steps played", "against random play", "against a best response"
    game = sejax.games.soccer()
    random = sejax.uniform_policy(game)
    for runs in sejax.run_sweep(ROOT / "experiments/littman.toml", out=folder, quiet=True):
        policies = map(runs.policy, range(len(runs.finished)))
        wins = np.array([[sejax.expected_return(game, own, random)] for own in policies])
        found = map(sejax.report.mean_interval, (wins, -runs.final("max_exploitability")))
        cells = (f"{mean:.3f} [{low:.3f}, {high:.3f}]" for mean, low, high in found)
        yield runs.learner, f"{runs.final_samples.mean():,.0f}", *cells


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(rows(scratch))

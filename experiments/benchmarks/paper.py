"""The sweeps in experiments/paper, and their tables in docs/explanation/reproduction.md."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import sejax
from experiments.benchmarks.measure import cold_command, print_table
from sejax import report

WINDOWS = (100, 200), (400, 500), (2_000, 2_100)  # of episodes


def cell(estimate: report.Estimate, style: str) -> str:
    return "{:{s}} ({:{s}} to {:{s}})".format(*estimate, s=style)


def samples_to_solve(results: sejax.sweep.Results) -> Iterator[Sequence[str]]:
    yield "thousands of samples", *(f"`{game}`" for game in results.games)
    for learner in results.learners:
        cells = []
        for game in results.games:
            times, censored = report.time_to_solve(results[game, learner], "samples")
            text = cell(report.mean_interval(times / 1000), ",.1f")
            cells.append(f"> {text}, {censored.sum()} unsolved" if censored.any() else text)
        yield f"`{learner}`", *cells
    strategic = (name for name in results.learners if name.startswith("strategic"))
    for first, second in ((name, name.replace("strategic", "optimistic")) for name in strategic):
        pairs = ((results[game, second], results[game, first]) for game in results.games)
        ratios = (report.compare(*pair, "samples").ratio for pair in pairs)
        yield f"`{second}` over `{first}`", *(cell(ratio, ".2f") for ratio in ratios)


def final_nash_conv(results: sejax.sweep.Results) -> Iterator[Sequence[str]]:
    yield "final NashConv", *(f"`{game}`" for game in results.games)
    for learner in results.learners:
        losses = (results[game, learner].final_nash_conv for game in results.games)
        yield f"`{learner}`", *(cell(report.mean_interval(loss), ".3f") for loss in losses)


def target_shares(results: sejax.sweep.Results) -> Iterator[Sequence[str]]:
    yield "% on the target", *(f"episodes {start + 1:,} to {end:,}" for start, end in WINDOWS)
    for runs in results:
        so_far = runs.curve("target_share") * runs.episodes
        counts = (np.diff(so_far[..., np.searchsorted(runs.episodes, ends)]) for ends in WINDOWS)
        shares = (
            100 * count[..., 0] / np.ptp(ends) for count, ends in zip(counts, WINDOWS, strict=True)
        )
        yield f"`{runs.learner}`", *(cell(report.mean_interval(share), ".0f") for share in shares)


TABLES = {
    "figure3": [samples_to_solve],
    "figure4": [target_shares],
    "figure5": [samples_to_solve, final_nash_conv],
    "binary_trees": [samples_to_solve],
    "decoy_iql": [samples_to_solve, final_nash_conv],
    "iql_epsilon": [final_nash_conv],
}

if __name__ == "__main__":
    for name, tables in TABLES.items():
        file = Path(__file__).parents[1] / "paper" / f"{name}.toml"
        with tempfile.TemporaryDirectory() as folder:
            print(f"`{file.name}` took {cold_command(Path(folder), str(file)).seconds:.0f} s.\n")
            results = sejax.load_results(folder)
            for table in tables:
                print_table(table(results))

"""Mean episodes to solve, beside every row of the reference. They should differ by chance alone."""

import itertools
import json
from collections.abc import Iterator, Sequence

import numpy as np

from experiments.benchmarks.measure import REFERENCE, outcomes, print_table

MOST_STANDARD_ERRORS = 4


def rows() -> Iterator[Sequence[str]]:
    yield "source", "game", "learner", "theirs", "ours", "standard errors apart"
    reference, worst = json.loads((REFERENCE / "episodes_to_solve.json").read_text()), 0.0
    for _, group in itertools.groupby(reference, lambda row: row["game"]):
        expected = list(group)
        solved = outcomes(
            "solved_episode",
            games=expected[0]["game"],
            learners=[row["learner"] for row in expected],
            instances=expected[0]["runs"],
            episodes=expected[0]["episodes"],
            eval_every=expected[0]["eval_every"],
            stop_early=True,
        )
        for row in expected:
            ours = solved[row["game"], row["learner"]]
            error = np.sqrt((ours.var(ddof=1) + row["std"] ** 2) / row["runs"])
            distance = (ours.mean() - row["mean"]) / error
            worst = np.maximum(worst, abs(distance))
            names = row["source"], f"`{row['game']}`", f"`{row['learner']}`"
            yield *names, f"{row['mean']:,.1f}", f"{ours.mean():,.1f}", f"{distance:+.1f}"
    if not worst <= MOST_STANDARD_ERRORS:
        raise SystemExit(f"A row is {worst:.1f} standard errors from the reference.")


if __name__ == "__main__":
    print_table(rows())

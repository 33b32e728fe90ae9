"""`solve` on soccer, beside Shapley's iteration over SciPy and sGameSolver's homotopy.

sGameSolver is built from its source: `pip install numpy cython wheel`, and then
`pip install --no-build-isolation sgamesolver`.
"""

import contextlib
import io
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.optimize import linprog

import sejax
from experiments.benchmarks.measure import compiled, print_table, timed

LAST_CHANGE = 1e-6  # at which Shapley's iteration stops; sejax goes on much further


def matrix_value(payoffs: np.ndarray) -> float:
    rows, columns = payoffs.shape
    return -linprog(
        np.r_[np.zeros(rows), -1],
        A_ub=np.c_[-payoffs.T, np.ones(columns)],
        b_ub=np.zeros(columns),
        A_eq=[np.r_[np.ones(rows), 0]],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    ).fun


def shapley(game: sejax.Game) -> np.ndarray:
    """Every state of `game` must have all actions."""
    successors, chances, rewards = (
        np.asarray(table)[: game.num_edges]
        for table in (game.successors, game.probabilities, game.rewards)
    )
    values, change = np.zeros(game.num_states), np.inf
    while change > LAST_CHANGE:
        q = (chances * (rewards + game.discount * np.append(values, [0])[successors])).sum(-1)
        new = np.array([matrix_value(m) for m in q.reshape(-1, *game.layout.action_counts)])
        values, change = new, abs(new - values).max()
    return values


def homotopy(game: sejax.Game) -> np.ndarray:
    """By logarithmic tracing, which also solves general-sum games."""
    import sgamesolver

    vars(np).setdefault("NaN", np.nan)  # its release 1.0.2 is older than NumPy 2
    dense = game.to_dense()
    transitions, rewards = dense["transitions"].astype(float), dense["rewards"]
    rewards = (transitions * rewards).sum(-1) if rewards.ndim == 4 else rewards
    transitions[-1, ..., -1] = 1  # the end of an episode is a state that play never leaves
    payoffs = [np.stack([paid, -paid]) for paid in rewards]
    tracing = sgamesolver.homotopy.LogTracing(
        sgamesolver.SGame(payoffs, list(transitions), game.discount)
    )
    with contextlib.redirect_stdout(io.StringIO()):
        tracing.solver_setup()
        tracing.solve()
    return tracing.equilibrium.values[:-1, 0]


def beside(
    rivals: Sequence[tuple[str, Callable[[sejax.Game], np.ndarray], int, int]],
) -> Iterator[Sequence[str]]:
    yield "pitch", "states", "compilation", "`solve`", "rival", "its time", "ratio", "values differ"
    for name, rival, rows, columns in rivals:
        game = sejax.games.soccer(rows=rows, columns=columns)
        kernel, compiling = compiled(sejax.solve, game)
        ours = min(timed(kernel, game)[1] for _ in range(5))
        try:
            values, theirs = timed(rival, game)
        except ImportError:
            cells = "not installed", "", ""
        else:
            difference = abs(values - np.asarray(sejax.state_values(game))).max()
            cells = f"{theirs:,.1f} s", f"{theirs / ours:,.0f}", f"{difference:.0e}"
        times = f"{compiling:.1f} s", f"{ours * 1e3:,.2f} ms"
        yield f"{rows} by {columns}", f"{game.num_states:,}", *times, name, *cells


if __name__ == "__main__":
    print_table(beside([("sGameSolver", homotopy, 2, 3), ("Shapley over HiGHS", shapley, 4, 5)]))

"""Accuracy and speed of `sejax.nash`, beside SciPy, Nashpy and QuantEcon.

Run `python -m experiments.benchmarks.solvers`. Times are CPU times, so pin it to one core.
The tests draw their samples from the generators here, and judge them by the same measures.
"""

import functools
import itertools
import signal
import time
import timeit
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike
from scipy.optimize import linprog

from experiments.benchmarks.measure import print_table
from sejax import nash


class Games(NamedTuple):
    row_payoffs: np.ndarray  # [G, M, N]
    column_payoffs: np.ndarray  # [G, M, N]
    row_mask: np.ndarray  # [G, M]
    column_mask: np.ndarray  # [G, N]

    @property
    def legal(self) -> np.ndarray:
        return self.row_mask[:, :, None] & self.column_mask[:, None, :]


def _on_row_payoffs(solver: Callable[..., Any]) -> Callable[..., Any]:
    return lambda payoffs, _, *masks, **settings: solver(payoffs, *masks, **settings)


# Each takes the four fields of one of `Games`.
SOLVERS: dict[str, Callable[..., Any]] = {
    "zero_sum": _on_row_payoffs(nash.zero_sum),
    "bimatrix": nash.bimatrix,
    "coarse_correlated": nash.coarse_correlated,
    "approximate_zero_sum": _on_row_payoffs(nash.approximate_zero_sum),
}
EXACT = ("zero_sum", "bimatrix", "coarse_correlated")
REGRET_LIMITS = {"float32": 1e-4, "float64": 1e-9}  # as a share of the payoff range


@functools.cache
def batched(solver: str, **settings: Any) -> Callable[..., Any]:
    solve = functools.partial(SOLVERS[solver], **settings)
    if solver in EXACT:
        return jax.jit(jax.vmap(solve))
    # Under `vmap`, every game would take as many gradient steps as the hardest.
    return jax.jit(lambda *games: jax.lax.map(lambda game: solve(*game), games))


def random_games(seed: int, count: int, shape: tuple[int, int], dtype: DTypeLike) -> Games:
    """Games with ties, duplicates, constant payoffs and masks, at scales from 1e-6 to 1e9."""
    rng = np.random.default_rng(seed)
    size = (2, count, *shape)
    kinds = [
        rng.random(size),
        rng.normal(size=size),
        rng.integers(2, size=size),
        rng.integers(-2, 3, size=size),
        rng.integers(-9, 10, size=size) * (rng.random(size) < 0.3),
        rng.integers(-2, 3, (*size[:3], 2)) @ rng.integers(-2, 3, (2, count, 2, shape[1])),
        np.zeros(size),
    ]
    kind = rng.choice(len(kinds), (count, 1, 1), p=[0.16] * 6 + [0.04])
    payoffs = _with_duplicates(rng, np.choose(kind, kinds))
    payoffs[1] = np.where(_sometimes(rng, count, 0.3), -payoffs[0], payoffs[1])
    payoffs += _sometimes(rng, count, 0.3) * rng.uniform(-100, 100, (2, count, 1, 1))
    payoffs *= 10 ** rng.uniform(-6, 9, (2, count, 1, 1))
    return Games(*payoffs.astype(dtype), *(_random_masks(rng, count, size) for size in shape))


def confidence_games(seed: int, count: int, shape: tuple[int, int], dtype: DTypeLike) -> Games:
    """A learner's `(upper, -lower)` bounds: exact ties, and ties missed by a few last bits."""
    rng = np.random.default_rng(seed)
    size = (count, *shape)
    levels = rng.choice([1, 2, 3, 4, 10, 1e6], (count, 1, 1))
    mean = np.round(rng.random(size) * levels) / levels
    bonus = rng.choice([0, 0, 1e-6, 1e-3, 0.1, 1], (count, 1, 1)) / rng.integers(1, 4, size) ** 0.5
    is_unvisited = rng.random(size) < rng.choice([0, 0, 0.2, 0.7], (count, 1, 1))
    bonus = np.where(is_unvisited, 1, bonus)
    bounds = _with_duplicates(rng, np.clip([mean + bonus, mean - bonus], 0, 1))
    bounds = bounds * rng.choice([1, 3, 10], (count, 1, 1)) + rng.choice([0, -1, 5], (count, 1, 1))
    last_bits = rng.integers(-1, 2, bounds.shape) * rng.choice([0, 1, 1, 3, 30], (count, 1, 1))
    bounds = (bounds * (1 + last_bits * np.finfo(dtype).eps)).astype(dtype)
    masks = (_random_masks(rng, count, size) for size in shape)
    return Games(bounds.max(axis=0), -bounds.min(axis=0), *masks)


def _sometimes(rng: np.random.Generator, count: int, chance: float) -> np.ndarray:
    return rng.random((count, 1, 1)) < chance


def _with_duplicates(rng: np.random.Generator, payoffs: np.ndarray) -> np.ndarray:
    """Redraws the rows, or the columns, of some of [2, G, M, N] games with replacement."""
    for axis in (2, 3):
        count, size = payoffs.shape[1], payoffs.shape[axis]
        drawn = np.expand_dims(rng.integers(size, size=(count, size)), (0, 5 - axis))
        redrawn = np.take_along_axis(payoffs, drawn, axis)
        payoffs = np.where(_sometimes(rng, count, 0.3), redrawn, payoffs)
    return payoffs


def _random_masks(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Half allow every action, and the others any number from one up."""
    legal = np.where(rng.random(count) < 0.5, size, rng.integers(1, size + 1, count))
    return rng.permuted(np.arange(size) < legal[:, None], axis=1)


def rescaled(payoffs: np.ndarray, legal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`unit, low, span` in float64, where a game's legal payoffs are `low + span * unit`."""
    payoffs = payoffs.astype(np.float64)
    low = payoffs.min(axis=(1, 2), where=legal, initial=np.inf)
    span = payoffs.max(axis=(1, 2), where=legal, initial=-np.inf) - low
    span = np.where(span > 0, span, 1)
    return np.where(legal, payoffs - low[:, None, None], 0) / span[:, None, None], low, span


def gains(games: Games, solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """[2, G] each player's gain from its best fixed action as a share of its range; the ranges."""
    if isinstance(solution, nash.CorrelatedSolution):
        joint = np.asarray(solution.joint, np.float64)
    else:
        joint = np.einsum("gm,gn->gmn", solution.row, solution.column, dtype=np.float64)
    is_zero_sum = isinstance(solution, nash.ZeroSumSolution)
    row, _, row_span = rescaled(games.row_payoffs, games.legal)
    column, _, column_span = rescaled(-games[0] if is_zero_sum else games[1], games.legal)
    shares = [
        np.einsum("gmn,gn->gm", row, joint.sum(1)).max(1) - np.sum(row * joint, (1, 2)),
        np.einsum("gmn,gm->gn", column, joint.sum(2)).max(1) - np.sum(column * joint, (1, 2)),
    ]
    return np.maximum(shares, 0), np.stack([row_span, column_span])


def regret(games: Games, solution: Any) -> np.ndarray:
    """[G] the sum of the players' gains, each as a share of that player's payoff range."""
    return gains(games, solution)[0].sum(axis=0)


def exact_gaps(games: Games, solution: Any) -> np.ndarray:
    """[G] the sum of the players' gains in games without masks, computed in fractions."""
    exact = np.vectorize(lambda number: Fraction(float(number)), otypes=[object])
    if isinstance(solution, nash.CorrelatedSolution):
        joint = exact(solution.joint)
    else:
        joint = exact(solution.row)[:, :, None] * exact(solution.column)[:, None, :]
    joint /= joint.sum((1, 2), keepdims=True)
    row = exact(games.row_payoffs)
    column = -row if isinstance(solution, nash.ZeroSumSolution) else exact(games.column_payoffs)
    gains = [
        (row * joint.sum(1)[:, None, :]).sum(2).max(1) - (row * joint).sum((1, 2)),
        (column * joint.sum(2)[:, :, None]).sum(1).max(1) - (column * joint).sum((1, 2)),
    ]
    return np.maximum(np.array(gains, float), 0).sum(0)


def highs_value(payoffs: np.ndarray) -> float:
    """The value of one zero-sum game: the least bound that the column player can put on a row."""
    rows, columns = payoffs.shape
    return linprog(
        np.r_[np.zeros(columns), 1],
        A_ub=np.c_[payoffs, -np.ones(rows)],
        b_ub=np.zeros(rows),
        A_eq=np.r_[np.ones(columns), 0][None],
        b_eq=[1],
        bounds=[(0, None)] * columns + [(None, None)],
    ).fun


def value_errors(games: Games, values: np.ndarray) -> np.ndarray:
    """[G] the distance from HiGHS's value as a share of the range, less the value's last bit."""
    units, low, span = rescaled(games.row_payoffs, games.legal)
    shares = [
        highs_value(unit[np.ix_(row_mask, column_mask)])
        for unit, row_mask, column_mask in zip(units, *games[2:], strict=True)
    ]
    distance = np.abs(values - (low + span * shares)) - np.spacing(np.abs(values))
    return np.maximum(distance, 0) / span


def accuracy(count: int, with_highs: int) -> Iterator[Sequence[str]]:
    yield "solver", "dtype", "games", "not converged", "worst regret", "worst distance from HiGHS"
    # The masks give every size up to 10 by 10; the other shapes are solved without padding.
    shapes = [(10, 10)] * 6 + [(5, 5), (3, 8), (1, 7), (2, 2)]
    for dtype in REGRET_LIMITS:
        samples = [
            random_games(seed, count // len(shapes), shape, dtype)
            for seed, shape in enumerate(shapes)
        ]
        for solver in SOLVERS:
            with jax.enable_x64(dtype == "float64"):
                solved = [(games, jax.device_get(batched(solver)(*games))) for games in samples]
            regrets = np.concatenate([regret(*pair) for pair in solved])
            failures = sum(np.sum(~solution.converged) for _, solution in solved)
            distance = ""
            if solver == "zero_sum":
                first = slice(with_highs // len(shapes))
                errors = [
                    value_errors(Games(*(field[first] for field in games)), solution.value[first])
                    for games, solution in solved
                ]
                distance = f"{np.max(errors):.1e} over {np.size(errors):,}"
            yield (
                solver,
                dtype,
                f"{regrets.size:,}",
                f"{failures}",
                f"{regrets.max():.1e}",
                distance,
            )


def cpu_seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """The best of five calls, after one that compiles."""
    jax.block_until_ready(function(*arguments))
    return min(
        timeit.repeat(
            lambda: jax.block_until_ready(function(*arguments)),
            timer=time.process_time,
            repeat=5,
            number=1,
        )
    )


def cpu_seconds_each(rival: Callable[..., Any], payoffs: np.ndarray) -> np.ndarray:
    """[G] for [2, G, M, N] games. Infinite after a second, because Nashpy can cycle for ever."""

    def give_up(*_: Any) -> None:
        raise TimeoutError

    def seconds(*game: np.ndarray) -> float:
        signal.setitimer(signal.ITIMER_VIRTUAL, 1)
        try:
            return timeit.timeit(lambda: rival(*game), timer=time.thread_time, number=1)
        except TimeoutError:
            return np.inf
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)

    rival(np.eye(2), np.eye(2))  # QuantEcon compiles on its first call
    signal.signal(signal.SIGVTALRM, give_up)
    with np.errstate(all="ignore"):
        return np.array(list(map(seconds, *payoffs)))


def speed(batch: int = 10_000, one_by_one: int = 100) -> Iterator[Sequence[str]]:
    import nashpy
    from quantecon import game_theory

    def by_nashpy(row_payoffs: np.ndarray, column_payoffs: np.ndarray) -> Any:
        return nashpy.Game(row_payoffs, column_payoffs).lemke_howson(initial_dropped_label=0)

    def by_quantecon(row_payoffs: np.ndarray, column_payoffs: np.ndarray) -> Any:
        players = game_theory.Player(row_payoffs), game_theory.Player(column_payoffs.T)
        return game_theory.lemke_howson(game_theory.NormalFormGame(players))

    rivals: list[tuple[str, str, Callable[..., Any]]] = [
        ("zero_sum", "SciPy linprog", lambda payoffs, _: highs_value(payoffs)),
        ("bimatrix", "Nashpy", by_nashpy),
        ("bimatrix", "QuantEcon", by_quantecon),
    ]
    yield "solver", "size", "µs per game, batched", "rival", "median µs", "ratio", "hung"
    for (solver, name, rival), size in itertools.product(rivals, (5, 10)):
        payoffs = np.random.default_rng(size).random((2, batch, size, size))
        mask = np.ones((batch, size), bool)
        games = jax.device_put((*payoffs.astype(np.float32), mask, mask))
        ours = cpu_seconds(batched(solver), *games) / batch * 1e6
        seconds = cpu_seconds_each(rival, payoffs[:, :one_by_one])
        theirs, hung = np.median(seconds) * 1e6, f"{np.isinf(seconds).sum()} of {one_by_one}"
        ratio = f"{theirs / ours:,.0f}"
        yield solver, f"{size} by {size}", f"{ours:.2f}", name, f"{theirs:,.0f}", ratio, hung


def main(games: int = 100_000, with_highs: int = 2_000) -> None:
    print_table(speed())
    print_table(accuracy(games, with_highs))


if __name__ == "__main__":
    main()

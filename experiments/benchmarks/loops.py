"""Games with loops: planning on a ring, training on soccer, solving Pig to 100, and growth.

In the first table each checkout is timed in a process of its own. SEJAX_RELEASE may name a second
one.
"""

import functools
import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import sejax

STATES, DISCOUNTS = 2_000, (0.9, 0.99, 0.999)
SIZES = 10**4, 10**5, 10**6
PATIENCE = 20  # seconds, after which SciPy starts no further round


def ring() -> tuple[Any, np.ndarray]:
    """Each of 3 by 3 joint actions moves by -1, 0 or 1, and pays from -1 to 1."""
    rng, edges = np.random.default_rng(0), np.arange(9 * STATES)
    cells = np.repeat(edges, 3), ((edges[:, None] // 9 + [-1, 0, 1]) % STATES).ravel()
    transitions = sparse.csr_array((rng.dirichlet(np.ones(3), len(edges)).ravel(), cells))
    return transitions, rng.uniform(-1, 1, (STATES, 3, 3))


def pig(discount: float) -> sejax.Game:
    def actions(state: Any) -> Any:
        moves = ["roll", "hold"] if state[2] else ["roll"]
        return ([], moves) if state[3] else (moves, [])

    def outcomes(state: Any, a: Any, b: Any) -> Any:
        mine, theirs, total, mover = state
        if (a or b) == "hold":
            return [(1, (theirs, mine + total, 0, 1 - mover), 0)]
        rolls = [(mine, theirs, total + die, mover) for die in range(2, 7)]
        goes_on = [(s, 0) if s[0] + s[2] < 100 else (None, 1 - mover) for s in rolls]
        return [(1 / 6, *after) for after in [((theirs, mine, 0, 1 - mover), 0), *goes_on]]

    return sejax.Game.from_rules((0,) * 4, actions, outcomes, None, discount, max_transitions=10**7)


def scipy_nash_conv(transitions: Any, rewards: np.ndarray, discount: float) -> float:
    """Of uniform play, by policy iteration with a sparse direct solver."""
    total, edges = 0.0, np.arange(rewards.size).reshape(rewards.shape)
    for own, gains in (edges, rewards), (edges.swapaxes(1, 2), -rewards.swapaxes(1, 2)):
        moves = sum(transitions[own[..., other].ravel()] for other in range(3)) / 3
        paid, chosen, values = gains.mean(2).ravel(), None, np.zeros(STATES)
        while True:
            best = (paid + discount * (moves @ values)).reshape(STATES, 3).argmax(1)
            if np.array_equal(chosen, best := best + 3 * np.arange(STATES)):
                break
            chosen = best
            values = spsolve((sparse.eye(STATES) - discount * moves[best]).tocsc(), paid[best])
        total += values[0]
    return total


def seconds(call: Callable[[], Any], again: bool = True) -> float:
    """The wall time of a call, after the first unless that is what counts."""
    times = []
    while len(times) < 1 + again or (again and len(times) < 6 and times[-1] < 1):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def timings() -> Iterator[tuple[str, float]]:
    for discount in DISCOUNTS:
        game = sejax.Game.from_stationary(*ring(), discount=discount)
        evaluate = functools.partial(sejax.nash_conv, game, sejax.uniform_policy(game))
        rival = functools.partial(scipy_nash_conv, *ring(), discount)
        np.testing.assert_allclose(evaluate(), rival(), rtol=1e-5)
        yield f"ring at {discount}, `solve`", seconds(functools.partial(sejax.solve, game))
        yield f"ring at {discount}, `nash_conv`", seconds(evaluate)
        yield f"ring at {discount}, NashConv by SciPy", seconds(rival)
    for discount in DISCOUNTS[:2]:
        given = sejax.StrategicNashQ(), sejax.games.soccer(discount=discount), jax.random.key(0)
        run = functools.partial(sejax.train, *given, episodes=5_000, eval_every=25)
        yield f"soccer at {discount}, 5,000 episodes with 200 evaluations", seconds(run)
    game = pig(1)
    yield "Pig to 100, the first `solve`", seconds(lambda: sejax.solve(game), again=False)


def scipy_seconds(arrays: dict[str, Any], discount: float) -> tuple[float, float, bool]:
    """One player's policy iteration from uniform play, which gives that one's NashConv too.

    Returns the time, the value at the start, and whether it finished.
    """
    start, (states, actions) = time.perf_counter(), np.subtract(arrays["rewards"].shape[:2], (1, 0))
    edges, firsts = arrays["transitions"][: states * actions, :states], np.arange(states) * actions
    moves, gains = sum(edges[own::actions] for own in range(actions)) / actions, np.inf
    while np.max(gains) > 1e-9 and time.perf_counter() < start + PATIENCE:
        values = spsolve((sparse.eye(states) - discount * moves).tocsc(), -np.ones(states))
        q = (discount * (edges @ values) - 1).reshape(states, actions)
        moves, gains = edges[firsts + q.argmax(1)], (q.max(1) - values) / abs(values)
    return time.perf_counter() - start, values @ arrays["initial"][:-1], np.max(gains) <= 1e-9


def growth() -> Iterator[tuple[str, ...]]:
    yield "game", "discount", "states", "`solve`", "`nash_conv`", "SciPy"
    from tests import loops

    families: list[Any] = [loops.corridor, loops.walk, loops.open_grid]
    for family, discount, size in itertools.product(families, (0.99, 1), SIZES):
        game = sejax.Game.from_stationary(**(arrays := family(size)), discount=discount)
        solving = seconds(functools.partial(sejax.solve, game))
        responding = seconds(functools.partial(sejax.nash_conv, game, sejax.uniform_policy(game)))
        rival, value, finished = scipy_seconds(arrays, discount)
        if rival < 1:
            rival = min(scipy_seconds(arrays, discount)[0] for _ in range(3))
        if finished:
            np.testing.assert_allclose(sejax.solve(game).value, value, rtol=1e-4)
        times = [f"{1e3 * own:,.1f} ms" for own in (solving, responding, rival)]
        times[-1] = "over " * (not finished) + times[-1]
        yield family.__name__.replace("_", " "), str(discount), f"{size:,}", *times


def main() -> None:
    from experiments.benchmarks.measure import ROOT, print_table, python_of, release, with_caches_in

    def of(checkout: Path) -> dict[str, float]:
        with tempfile.TemporaryDirectory() as cache:
            command, variables = (
                [python_of(checkout), __file__, "time"],
                with_caches_in(cache, checkout),
            )
            return json.loads(subprocess.check_output(command, env=variables))

    own, *others = map(of, (ROOT, *release()))
    rows = [
        (name, f"{1e3 * ours:,.0f} ms", *(f"{ours / other[name]:.3f}" for other in others))
        for name, ours in own.items()
    ]
    print_table([("", "time", "of the release's"), *rows])
    print_table(growth())


if __name__ == "__main__":
    print(json.dumps(dict(timings()))) if sys.argv[1:] else main()

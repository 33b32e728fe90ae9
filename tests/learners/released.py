"""Runs that tests/reference/first_release.json recorded. It uses only that release's names."""

import jax
import numpy as np

import sejax
from tests.learners.released_minimax_q import MinimaxQ
from tests.oracle import games

KEY = jax.random.key(0)
GAMES = {
    "decoy": lambda: sejax.games.decoy(KEY, decoys=33, size=3),
    "graph": lambda: sejax.Game.from_dense(**games.random_game(1, "turn_based", 5, 6)),
    "simultaneous": lambda: sejax.games.simultaneous_tree(KEY, depth=2, actions=2),
}
LEARNERS = {
    "strategic_ulcb": sejax.StrategicULCB(),
    "optimistic_ulcb": sejax.OptimisticULCB(),
    "persistent": sejax.StrategicULCB(ties="persistent", bonus=0.1),
    "strategic_nash_q": sejax.StrategicNashQ(bonus=0.05),
    "optimistic_nash_q": sejax.OptimisticNashQ(),
    "iql": sejax.IndependentQ(),
    "nash_vi": sejax.NashVI(),
    "own": MinimaxQ(),
}
CASES = [f"{name} on {game}" for name in LEARNERS for game in ("decoy", "graph")]
CASES.append("own on simultaneous")
QUICK = ["optimistic_ulcb on graph", "optimistic_nash_q on decoy", "own on graph"]


def record(case):
    learner, game = case.split(" on ")
    run = sejax.train(LEARNERS[learner], GAMES[game](), KEY, episodes=300, eval_every=15)
    names = "samples", "nash_conv", "lower", "upper"
    return {name: [float(str(x)) for x in np.asarray(getattr(run, name))] for name in names}

"""On deterministic games of turns, every tabular learner repeats release 1493f4a to the last bit.

Run as a script on that release, this prints tests/reference/second_release.json.
"""

import hashlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import sejax
from sejax.learners import LEARNERS

KEY = jax.random.key(0)
# Their states have fewer than 16 actions, up to 64, and more, each of which is summed its own way.
GAMES = {
    "decoy": lambda: sejax.games.decoy(KEY, decoys=50, size=20),
    "tree": lambda: sejax.games.tree(KEY, depth=6, actions=6),
    "wide": lambda: sejax.games.tree(KEY, depth=2, actions=70),
}
CASES = [f"{name} on {game}" for game in GAMES for name in LEARNERS if name != "nash_dqn"]


def digest(case):
    name, game = case.split(" on ")
    learner = LEARNERS[name](**{"bonus": 0.0, "eta": 1.0} if name == "v_learning" else {})
    run = sejax.train(learner, GAMES[game](), KEY, episodes=3000)
    curves = run.samples, run.nash_conv, run.lower, run.upper, run.gap, *run.policy
    # Adding 0 turns -0 into 0.
    return hashlib.sha256(b"".join((np.asarray(x) + 0).tobytes() for x in curves)).hexdigest()[:16]


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=() if "decoy" in c else pytest.mark.slow) for c in CASES]
)
def test_a_run_has_the_releases_bits(case):
    expected = json.loads((Path(__file__).parents[1] / "reference/second_release.json").read_text())
    assert digest(case) == expected[case]


if __name__ == "__main__":
    print(json.dumps({case: digest(case) for case in CASES}, indent=1))

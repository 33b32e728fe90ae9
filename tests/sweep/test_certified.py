"""On random games, whatever a sweep certifies is solved, and a gap with no caveat is a bound."""

import jax
import numpy as np
import pytest

import sejax
from examples.bernstein import BernsteinULCB
from examples.minimax_q import MinimaxQ
from tests.learners.test_certificates import GAMES, ROUNDING
from tests.sweep import textbook

DEFAULTS = ["strategic_ulcb", "optimistic_ulcb", "optimistic_nash_q", "nash_vi"]
OTHERS = [
    "strategic_ulcb:bonus=[0,0.1]",
    "strategic_ulcb:confidence=0.95",
    "optimistic_ulcb:evaluation=exploration,bonus=0",
    "strategic_nash_q:averaging=true,bonus=0",
]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["turns", "loops", "chance and loops"])
def test_certified_runs_are_solved(kind, tmp_path):
    def family(key):
        return GAMES[kind](int(jax.random.randint(key, (), 0, 10**6)))

    guides = textbook.guides_rmax(), BernsteinULCB(), MinimaxQ()
    results = sejax.run_sweep(
        games={kind: family},
        learners=[*DEFAULTS, *OTHERS, *guides],
        **{"instances": 20, "episodes": 2_000, "eval_every": 5, "out": tmp_path, "quiet": True},
        tolerance=0.1,
    )
    has_chance, certified = "chance" in kind, 0
    for runs in results:
        is_certified = np.isfinite(runs.certified_episode)
        assert (runs.solved_episode <= runs.certified_episode)[is_certified].all()
        if runs.caveat:
            assert not is_certified.any()
        else:
            misled = (runs.curve("nash_conv") > runs.curve("gap") + ROUNDING).any(axis=-1)
            assert misled.mean() <= 0.05 * has_chance, runs.learner
        certified += is_certified.sum()
    assert certified
    for learner in DEFAULTS:
        assert not results.with_tolerance(absolute=1e-6)[kind, learner].closed_wrongly().any()

import numpy as np
import pyspiel
import pytest
from open_spiel.python import policy as openspiel_policy
from open_spiel.python.algorithms import exploitability

import sejax
from sejax.games import from_openspiel, from_openspiel_policy, to_openspiel_policy
from tests.formats.test_openspiel import GOOFSPIEL, NIM, PIG, REPEATED, imported, random_policy


class Scripted(openspiel_policy.Policy):
    def __init__(self, spec, play):
        super().__init__(pyspiel.load_game(spec), [0, 1])
        self.play = play

    def action_probabilities(self, state, player_id=None):
        return self.play(state)


@pytest.mark.parametrize(
    ("spec", "discount"),
    [
        (PIG, None),
        (PIG, 0.9),
        (GOOFSPIEL, None),
        (REPEATED, None),
        ("clobber(rows=2,columns=3)", 0.9),
    ],
)
def test_a_policy_comes_back_from_openspiel(spec, discount):
    game = from_openspiel(spec, discount=discount)
    policy = random_policy(game)
    back = from_openspiel_policy(game, to_openspiel_policy(game, policy))
    np.testing.assert_allclose(back, policy, atol=1e-6)


@pytest.mark.parametrize("spec", [NIM, GOOFSPIEL])
@pytest.mark.parametrize(
    "make",
    [openspiel_policy.UniformRandomPolicy, lambda _: pyspiel.UniformPolicy()],
    ids=["Python", "C++"],
)
def test_openspiels_uniform_policies(spec, make):
    game = imported(spec)
    found = from_openspiel_policy(game, make(pyspiel.load_game(spec)))
    np.testing.assert_allclose(found, sejax.uniform_policy(game))


def test_a_tabular_policy_keeps_its_nash_conv():
    source, game = pyspiel.load_game(NIM), imported(NIM)
    table = openspiel_policy.TabularPolicy(source)
    weights = table.legal_actions_mask * np.arange(1, 1 + source.num_distinct_actions())
    table.action_probability_array[:] = weights / weights.sum(-1, keepdims=True)
    found = sejax.nash_conv(game, from_openspiel_policy(game, table))
    assert found == pytest.approx(exploitability.nash_conv(source, table), abs=1e-6)


@pytest.mark.parametrize("remembered", [0, -1])
def test_a_policy_with_a_memory_is_refused(remembered):
    spec = "repeated_game(stage_game=matrix_rps(),num_repetitions=4)"
    game = from_openspiel(spec)
    policy = Scripted(spec, lambda s: {s.history()[remembered] if s.move_number() == 3 else 0: 1})
    with pytest.raises(ValueError, match="depends on how a state was reached"):
        from_openspiel_policy(game, policy)
    assert from_openspiel_policy(game, policy, strict=False).at(game, 3, 0)[0].tolist() == [1, 0, 0]


def test_rounded_probabilities_are_refused_with_the_cure():
    rounded = Scripted("matrix_rps", lambda state: dict.fromkeys(range(3), 0.333))
    with pytest.raises(
        ValueError, match=r"player 0's policy at .*0\.999.*divide them by their sum"
    ):
        from_openspiel_policy(from_openspiel("matrix_rps"), rounded)

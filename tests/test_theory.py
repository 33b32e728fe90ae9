"""The paper's theorems and its example."""

import jax
import numpy as np
import pytest

import sejax
from sejax.learners import Bounds, Decision, Noise, Strategies
from sejax.learners.kit import ties
from tests.learners import support
from tests.oracle import games, planning


def test_the_constants_of_theorem_4_1():
    game = sejax.games.stochastic(jax.random.key(0), states=5, depth=3, actions=2)
    log_term = np.log(1000 * 3 * 5 * 2 * 2 / 0.1)
    assert sejax.theory.bonus(game, 1000, 0.1) == pytest.approx(3 * np.sqrt(2 * 5 * log_term))
    bound = 6 * np.sqrt(2 * 1000 * 3**4 * 5**2 * 2 * 2 * log_term)
    assert sejax.theory.regret_bound(game, 1000, 0.1) == pytest.approx(bound)


def test_theorem_4_1():
    episodes, keys = 100_000, support.keys(4)
    batch = jax.vmap(lambda key: sejax.games.stochastic(key, 2, 2, 2, 2))(keys)
    game = support.row(batch, 0)
    learner = sejax.StrategicULCB(bonus=sejax.theory.bonus(game, episodes), value_range="horizon")
    assert learner.caveat(game, episodes) is None
    runs = support.train_each(learner, batch, keys, episodes, 1)

    gaps = np.asarray(runs.upper - runs.lower)
    assert (runs.nash_conv <= gaps + 1e-5).all()
    bound = sejax.theory.regret_bound(game, episodes)
    assert bound < episodes * game.horizon  # or no policy could exceed it
    assert (gaps.sum(axis=1) <= bound).all()  # and so is the regret, which is smaller
    assert (gaps[:, -1] < 0.5).all()


def test_theorem_4_2():
    """Where an untried action ends the game at one bound, that player's exploration is minimax."""
    dense = games.random_game(3, "mixed", horizon=3, states=3)
    # The proof assumes that no bound is clipped, so only an episode's last move pays.
    last = ~dense["transitions"].any(-1) | (np.arange(3) == 2)[:, None, None, None]
    dense |= {"rewards": dense["rewards"] * last, "return_bounds": (-0.5, 1)}
    game, learner = sejax.Game.from_dense(**dense), sejax.StrategicULCB()

    @jax.jit
    def exploration(state):
        return learner.exploration_policy(game, state).to_dense(game)

    state, rng = learner.init(game), np.random.default_rng(0)
    tried = np.zeros(dense["rewards"].shape, bool)
    for _ in range(25):
        policy = np.asarray(exploration(state), float)
        for player, bound in enumerate(reversed(dense["return_bounds"])):
            witness = dense | {
                "rewards": np.where(tried, dense["rewards"], bound),
                "transitions": dense["transitions"] * tried[..., None],
            }
            guaranteed = planning.best_responses(witness, *policy)[player]
            assert guaranteed == pytest.approx(planning.solve(witness), abs=1e-5)

        def act(*at, policy=policy):
            return [rng.choice(3, p=own[at] / own[at].sum()) for own in policy]

        steps = games.play(dense, act, rng)
        for step, (*at, _) in enumerate(steps):
            tried[step, *at] = True
        state = learner.update(game, state, support.as_episode(steps, game.horizon))


@pytest.mark.parametrize(
    ("learner", "cooperates"), [(sejax.OptimisticULCB(), True), (sejax.StrategicULCB(), False)]
)
def test_the_prisoners_dilemma(learner, cooperates):
    payoffs = np.array([[0.25, -0.5], [0.5, 0]])
    game = sejax.Game.from_dense(
        np.zeros((1, 1, 2, 2, 1)), payoffs[None, None], return_bounds=(-1, 1)
    )

    def next_actions(key):
        def update(state, episode):
            return learner.update(game, state, episode), None

        state, _ = jax.lax.scan(update, learner.init(game, key), seen)
        return learner.act(game, state, 0, 0, key)

    all_but_cooperation = [(0, 1), (1, 0), (1, 1)]
    seen = support.stack(
        support.as_episode([(0, *at, payoffs[at])], 1) for at in all_but_cooperation
    )
    max_actions, min_actions = jax.jit(jax.vmap(next_actions))(support.keys(200))
    chosen = set(zip(max_actions.tolist(), min_actions.tolist(), strict=True))
    assert (0, 0) in chosen if cooperates else chosen == {(1, 1)}


@pytest.mark.parametrize(
    "learner", [sejax.StrategicULCB(), sejax.OptimisticULCB(), sejax.OptimisticNashQ()]
)
def test_equal_equilibria_are_explored_equally(learner):
    """Rows 1 to 3 are copies, and so are columns 0 and 2: their numbers must not matter."""
    upper = np.array([[0.2, 0.9, 0.2], [1, 0.5, 1], [1, 0.5, 1], [1, 0.5, 1]], np.float32)
    stage = sejax.games.matrix(payoffs=upper).stage(0)
    q, zeros = Bounds(upper - 0.1, upper), np.zeros_like(upper)
    none = Decision(Bounds(0.0, 0.0), zeros, Strategies(zeros[:, 0], zeros[0]))

    def joint(key):
        return ties.shuffled(learner.rule, stage, q, none, Noise.from_key(key)).explored

    played = np.array(jax.jit(jax.vmap(joint))(support.keys(20_000))).mean(axis=0)
    rows, columns = played.sum(axis=1), played.sum(axis=0)
    assert min(rows.min(), columns.min()) > 0.1
    np.testing.assert_allclose(rows[1:], rows[1:].mean(), atol=0.01)
    assert columns[0] == pytest.approx(columns[2], abs=0.01)

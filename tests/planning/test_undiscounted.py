"""Games with loops and a discount of 1, against known values and exact fractions."""

import dataclasses
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings, strategies

import sejax
from sejax import Game, Policy
from tests import loops
from tests.oracle import stationary, undiscounted

LEARNABLE = {"return_bounds": (0, 1), "effective_horizon": 50}


def always_first(game):
    dense = [np.eye(count)[[0] * game.num_states] for count in game.layout.action_counts]
    return Policy.from_dense(game, *dense)


def test_the_grid():
    game = loops.grid()
    value, policy = sejax.solve(game)
    assert value == -3 and sejax.expected_return(game, sejax.uniform_policy(game)) == -22
    assert policy.by_name(game, (0, 3))[0] == {"north": 0, "south": 0.5, "east": 0, "west": 0.5}
    assert sejax.expected_return(game, always_first(game)) == -np.inf


@pytest.mark.slow
def test_a_policy_that_never_leaves_the_grid():
    game = loops.grid()
    assert sejax.state_values(game, always_first(game))[game.node_of((2, 0))] == -2
    assert sejax.nash_conv(game, always_first(game)) == np.inf


@pytest.mark.slow
def test_a_discount_close_to_1_takes_no_longer():
    game = loops.grid(discount=1 - 1e-9)
    assert sejax.nash_conv(game, always_first(game)) == pytest.approx(1e9, rel=1e-6)


@pytest.mark.slow
def test_long_deterministic_paths_and_cycles():
    def outcomes(place, action):
        return [(1, None, 0) if action == "stop" else (1, (place + 1) % 3000, int(place == 0))]

    game = loops.alone(1, lambda _: ["on", "stop"], outcomes, discount=0.9999)
    assert sejax.solve(game).value == pytest.approx(0.9999**2999 / (1 - 0.9999**3000), rel=1e-6)


@pytest.mark.parametrize("least_stake", [0, 1])
@pytest.mark.slow
def test_the_gambler_never_stakes_nothing(least_stake):
    game = loops.gambler(least_stake)
    value, policy = sejax.solve(game)
    assert value == pytest.approx(0.4, abs=1e-7)
    assert not any(policy.by_name(game, money)[0].get(0) for money in game.states)


@pytest.mark.slow
def test_pig():
    assert sejax.solve(loops.pig(100)).value == pytest.approx(0.5305927, abs=1e-7)


@pytest.mark.slow
def test_simultaneous_moves_with_ties_replayed():
    value, policy = sejax.solve(game := loops.rock_paper_scissors())
    assert value == pytest.approx(0.5, abs=1e-7)
    assert policy.at(game, 0, 0)[0] == pytest.approx([1 / 3] * 3)

    def outcomes(lead, a, b):
        lead += 1 if a == b else -1
        return [(1, None, lead / 2)] if abs(lead) == 2 else [(1, lead, 0)]

    pennies = Game.from_rules(1, lambda _: ([0, 1], [0, 1]), outcomes, discount=1)
    assert sejax.solve(pennies).value == pytest.approx(0.5, abs=1e-7)


def test_a_loop_that_pays_nothing_does_not_keep_a_wrong_value():
    stay, take = [(1, 0, 0)], [(1, 2, 1)]
    value, policy = sejax.solve(game := loops.small({0: [stay, take], 2: [[(1, None, -2)]]}))
    assert abs(value) < 1e-9 and policy.at(game, 0, 0)[0].tolist() == [1, 0]


def test_an_infinite_value_at_the_start_is_named_or_under_jit_is_nan():
    game = loops.from_table(
        {"start": {"enter": [(1, "pit", 0)]}, "pit": {"stay": [(1, "pit", -1)]}}
    )
    with pytest.raises(ValueError, match=r"'start' is worth -inf.*Give a discount"):
        sejax.solve(game)
    assert np.isnan(jax.jit(sejax.solve)(game).value)


def test_a_pit_that_play_avoids_does_not_matter():  # moves-rwth/storm, issue 624
    rest, enter = [(1, 1, 0)], [(1, 2, 0)]
    game = loops.small({0: [rest], 1: [rest, enter], 2: [[(1, 2, 1)]]})
    value, policy = sejax.solve(game)
    assert value == 0 and policy.at(game, 0, 1)[1].tolist() == [1, 0]
    assert sejax.state_values(game)[:3].tolist() == [0, 0, np.inf]


@pytest.mark.slow
def test_a_value_that_strategies_only_approach():
    value, policy = sejax.solve(game := loops.repeated([[None, 1], [1, 0]]))
    rows = policy.at(game, 0, 0)[0]
    assert value == pytest.approx(1, abs=1e-5) and 0 < rows[1] < 1e-5


@pytest.mark.slow
def test_a_value_that_no_policy_approaches_is_refused():
    """The Big Match of Blackwell and Ferguson, in which max needs a memory not to lose for ever."""

    def outcomes(state, a, b):
        paid = {"won": 1, "lost": -1}.get(state, 1 if a == b else -1)
        return [(1, ("won" if b else "lost") if a else state, paid)]

    game = Game.from_rules("start", lambda s: [[0, 1] * (s == "start")] * 2, outcomes, discount=1)
    with pytest.raises(ValueError, match="no policy was found to attain the value"):
        sejax.solve(game)


@pytest.mark.slow
def test_random_simultaneous_games_with_free_loops_against_fractions():
    """Both best responses to the policy, which bracket the value, must be close to it."""
    template = Game.from_rules(
        0, lambda _: ([0, 1], [0, 1]), lambda state, *_: [(1, (state + 1) % 5, 0)], discount=1
    )
    solve, solved = jax.jit(sejax.solve), 0
    for seed in range(50):
        rng = np.random.default_rng(seed)
        targets = np.where(rng.random((5, 2, 2)) < 0.3, 5, rng.integers(5, size=(5, 2, 2)))
        rewards = np.where(targets == 5, rng.integers(-3, 4, (5, 2, 2)), 0)
        game = dataclasses.replace(
            template,
            successors=template.successors.at[:20, 0].set(targets.ravel()),
            rewards=template.rewards.at[:20, 0].set(rewards.ravel()),
        )
        value, policy = solve(game)
        if np.isnan(value):
            continue
        solved += 1
        for player in 0, 1:
            faced = []
            for state, own in enumerate(np.stack([targets, rewards], -1)):
                weights = [*map(Fraction, policy.at(game, 0, state)[1 - player].tolist())]
                actions = [
                    [
                        (weight / sum(weights), None if target == 5 else target, reward)
                        for weight, (target, reward) in zip(weights, row, strict=True)
                    ]
                    for row in own.swapaxes(0, player).tolist()
                ]
                faced.append((player, actions))
            response = undiscounted.by_iteration(faced, 1 - Fraction(1, 10**200))[0]
            assert response == pytest.approx(float(value), abs=2e-5)
    assert solved >= 40


@pytest.mark.slow
def test_oshi_zumo():
    value, policy = sejax.solve(game := loops.oshi_zumo())
    assert abs(value) < 1e-7 and sejax.nash_conv(game, policy) < 1e-6


@pytest.mark.slow
def test_markov_soccer():
    pytest.importorskip("pyspiel")
    game = sejax.games.from_openspiel("markov_soccer", discount=1)
    value, policy = sejax.solve(game)
    assert abs(value) < 1e-6  # as both players have the same chances
    for player in 0, 1:
        other = np.asarray(policy.to_dense(game)[1 - player][0], float)
        assert abs(stationary.sparse_response(game, other, player, 1 - 1e-9)) < 1e-5


@pytest.mark.parametrize("rewards", [(0,), (-1, 0, 0), (-1, 0, 0, 1), (-1, 1)])
@settings(max_examples=25)
@given(seed=strategies.integers(0, 10**6))
@example(seed=101)  # with full steps, the players' strategies chase each other on these two
@example(seed=148)
def test_random_games_of_turns_against_fractions(rewards, seed):
    plain = undiscounted.random_game(seed, rewards)
    game = loops.small({state: own for state, (_, own) in enumerate(plain)}, starts=len(plain))
    values = undiscounted.values(plain)
    close = {"abs": 1e-6}
    assert sejax.state_values(game)[: len(plain)] == pytest.approx(values, **close)
    if np.isfinite(values).all():
        policy = sejax.solve(game).policy
        weights = [policy.at(game, 0, s)[mover].tolist() for s, (mover, _) in enumerate(plain)]
        for fixed in (0, 1):
            assert undiscounted.values(plain, fixed, weights) == pytest.approx(values, **close)

    response = sejax.best_response(game, sejax.uniform_policy(game))
    for fixed, found in enumerate((response.min_value, response.max_value)):
        expected = sum(undiscounted.values(plain, fixed, [(1, 1)] * len(plain)).tolist())
        assert found == pytest.approx(expected / len(plain), nan_ok=True, **close)


@pytest.mark.slow
def test_a_batch_with_traced_chances_and_its_gradient():
    def value(chance):  # of a walk from 2 that pays 1 at 4, and 0 at 0
        def outcomes(place, _):
            after = (chance, place + 1), (1 - chance, place - 1)
            return [(p, new if 0 < new < 4 else None, int(new == 4)) for p, new in after]

        return sejax.solve(loops.alone(2, lambda _: [], outcomes)).value

    p = np.array([0.3, 0.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(p)
    both = p**2 + (1 - p) ** 2
    assert values == pytest.approx(p**2 / both)
    assert slopes == pytest.approx(2 * p * (1 - p) / both**2, rel=1e-5)


def test_rules_without_a_loop_stay_layered():
    game = loops.alone(
        0,
        lambda _: [],
        lambda s, _: [(1, None if s else 1, 1)],
        **LEARNABLE | {"return_bounds": (0, 2)},
    )
    assert game.horizon == 2 and game.discount is None


@pytest.mark.parametrize("missing", LEARNABLE)
def test_train_asks_for_what_is_missing(missing):
    game = loops.pig(4, **{name: own for name, own in LEARNABLE.items() if name != missing})
    with pytest.raises(ValueError, match=f"build it with {missing}=") as error:
        sejax.train(sejax.StrategicULCB(), game, jax.random.key(0), episodes=2)
    assert " and " not in str(error.value)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"effective_horizon": 0.5}, "at least 1"),
        ({"effective_horizon": 10, "discount": 0.9}, "only for discount=1"),
        ({"return_bounds": (0, 0.5)}, "can return 1, outside"),
    ],
)
def test_bad_settings(given, message):
    with pytest.raises(ValueError, match=message):
        loops.pig(4, **given)


def test_only_a_game_that_can_go_on_for_ever_has_that_caveat():
    learner = sejax.StrategicULCB(confidence=0.95)
    assert learner.caveat(loops.pig(6, **LEARNABLE), 100) is None
    assert learner.caveat(loops.gambler(1, 10, **LEARNABLE), 100) is None
    for game in loops.gambler(0, 10, **LEARNABLE), loops.rock_paper_scissors(**LEARNABLE):
        assert "may never close" in learner.caveat(game, 100)


@pytest.mark.slow
def test_a_grid_is_learned_through_policies_that_never_leave():
    game = loops.grid(return_bounds=(-20, 0), effective_horizon=20)
    run = sejax.train(sejax.StrategicULCB(), game, jax.random.key(0), episodes=200, eval_every=1)
    assert not run.failed and run.nash_conv[-1] < 1e-6 < run.nash_conv[0]
    assert run.lower[-1] == run.upper[-1] == -3


@pytest.mark.slow
def test_episodes_are_cut_by_the_effective_horizon():
    game = loops.repeated([[None]], return_bounds=(0, 1), effective_horizon=5)
    run = sejax.train(sejax.IndependentQ(), game, jax.random.key(0), episodes=20_000)
    assert run.samples[-1] / 20_000 == pytest.approx(5, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "learner", "settings"),
    [
        (loops.pig, "strategic_ulcb", {}),
        (loops.gambler, "strategic_ulcb", {}),
        (loops.gambler, "strategic_ulcb:confidence=0.95", {"episodes": 50_000}),
    ],
)
def test_strategic_ulcb_learns_in_a_sweep(make, learner, settings, tmp_path):
    sejax.save_game(path := tmp_path / "game.npz", make(goal=10, **LEARNABLE))
    results = sejax.run_sweep(
        games=[str(path)],
        learners=[learner],
        instances=4,
        out=tmp_path / "out",
        quiet=True,
        **settings,
    )
    assert results[results.games[0], learner].final_nash_conv.max() < 0.05


@pytest.mark.slow
def test_arrays_and_files_keep_the_clock(tmp_path):
    game = loops.pig(5, **LEARNABLE)
    np.savez(tmp_path / "arrays.npz", **game.to_dense())
    sejax.save_game(tmp_path / "bare.npz", loops.pig(5))
    arrays, bare = (sejax.load_game(tmp_path / name) for name in ("arrays.npz", "bare.npz"))
    assert (arrays.discount, arrays.effective_horizon, bare.effective_horizon) == (1, 50, np.inf)
    assert sejax.solve(arrays).value == pytest.approx(sejax.solve(bare).value)


@pytest.mark.slow
def test_openspiel_and_the_command(capsys):
    pytest.importorskip("pyspiel")
    from sejax import cli

    assert cli.main(["solve", "openspiel:pig(winscore=20):discount=1,effective_horizon=30"]) == 0
    value = capsys.readouterr().out.partition("max player: ")[2].split()[0]
    assert float(value) == pytest.approx(2 * 0.6155586 - 1, abs=1e-6)

import collections
import dataclasses
import functools
import itertools
import time
from decimal import Decimal
from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sejax
from sejax import Game
from sejax._support import checks
from sejax.formats import explorer
from tests.oracle import planning


def alone(step, start=0, **options):
    """A game without choices, whose outcomes are `step(state)`."""
    return Game.from_rules(start, lambda state: ([], []), lambda s, a, b: step(s), **options)


def outcomes_of(game, edge):
    tables = (np.asarray(t)[edge] for t in (game.probabilities, game.successors, game.rewards))
    return [outcome for outcome in zip(*(t.tolist() for t in tables), strict=True) if outcome[0]]


@st.composite
def tables(draw):
    """Each state's matrix of outcome lists. They may loop, repeat and be impossible."""
    states = draw(st.integers(1, 4))
    outcome = st.tuples(
        st.integers(0, 2), st.none() | st.integers(0, states - 1), st.integers(-3, 3)
    )
    edge = st.lists(outcome, min_size=1, max_size=3).filter(lambda e: any(o[0] for o in e))

    def normalised(weighted):
        total = sum(weight for weight, _, _ in weighted)
        return [(Fraction(weight, total), *rest) for weight, *rest in weighted]

    sizes = draw(st.lists(st.tuples(*[st.integers(1, 2)] * 2), min_size=states, max_size=states))
    return [[[normalised(draw(edge)) for _ in range(b)] for _ in range(a)] for a, b in sizes]


def game_of(table, **options):
    def actions(state):
        return range(len(table[state])), range(len(table[state][0]))

    return Game.from_rules(0, actions, lambda state, a, b: table[state][a][b], **options)


@settings(max_examples=30)
@given(tables(), st.integers(1, 4), st.sampled_from([None, 0.5]))
def test_a_layered_game_has_its_rules_value_states_and_tightest_bounds(table, horizon, discount):
    @functools.cache
    def look_ahead(state, step):
        """The value, and the least and the most that a play returns."""
        if state is None or step == horizon:
            return np.zeros(3)
        paid = [
            [
                [
                    (p, (discount or 1) ** step * r + look_ahead(s, step + 1))
                    for p, s, r in edge
                    if p
                ]
                for edge in row
            ]
            for row in table[state]
        ]
        q = np.array([[sum(p * x[0] for p, x in edge) for edge in row] for row in paid], float)
        plays = np.array([x for row in paid for edge in row for _, x in edge])
        seen[step, state] = np.array([planning.minimax(q)[0], plays[:, 1].min(), plays[:, 2].max()])
        return seen[step, state]

    seen, game = {}, game_of(table, horizon=horizon, discount=discount)
    assert planning.solve(game.to_dense()) == pytest.approx(look_ahead(0, 0)[0], abs=1e-5)
    assert list(zip(game.layout.layers, game.states, strict=True)) == [
        (step, state) for step, state in sorted(seen, key=lambda p: game.node_of(p[1], p[0]))
    ]
    extremes = np.array(list(seen.values()))
    assert game.return_bounds == pytest.approx((extremes[:, 1].min(), extremes[:, 2].max()))


@settings(max_examples=50)
@given(tables(), st.sampled_from([0, 0.5, 0.9]))
def test_a_stationary_game_has_its_rules_edges_and_tightest_bounds(table, discount):
    game = game_of(table, discount=discount)
    assert (game.horizon, game.discount) == (None, discount)
    states, edges = [*game.states, None], [e for s in game.states for row in table[s] for e in row]
    for number, edge in enumerate(edges):
        expected = collections.Counter()
        for chance, state, reward in edge:
            expected[state, reward] += float(chance)
        found = [((states[node], r), chance) for chance, node, r in outcomes_of(game, number)]
        assert len(found) == len(+expected) and dict(found) == pytest.approx(dict(+expected))
    for pick, bound in zip((min, max), game.return_bounds, strict=True):
        best = dict.fromkeys(states, 0)
        for _, state in itertools.product(range(200), game.states):
            options = (o for row in table[state] for edge in row for o in edge if o[0])
            best[state] = pick(r + discount * best[s] for _, s, r in options)
        assert bound == pytest.approx(pick(best[s] for s in game.states), rel=1e-5, abs=1e-6)


def test_bounds_hold_where_their_search_stops_early():
    # News of the prize at the corridor's end travels one state in each round.
    def outcomes(state, action, _):
        if action == "quit":
            return [(1, None, 1)]
        return [(1, state + 1, 0)] if state < 99 else [(1, "paid", 5)]

    game = Game.from_rules(
        0,
        lambda state: (["quit"] if state == "paid" else ["quit", "on"], []),
        outcomes,
        discount=0.999,
    )
    assert game.return_bounds[1] >= 5 + 0.999


def test_outcomes_that_share_a_successor_but_pay_differently_stay_two():
    game = alone(lambda s: [(0.25, s, 1), (0.5, s, 0), (0.25, s, 1)], discount=0.5)
    assert outcomes_of(game, 0) == [(0.5, 0, 0), (0.5, 0, 1)]


def nim(**options):
    """Whoever takes the last of 4 stones wins."""

    def actions(state):
        takes = {f"take {n}" for n in (1, 2) if n <= state[0]}
        return (takes, []) if state[1] == "max" else ([], takes)

    def outcomes(state, a, b):
        left = state[0] - int((a or b)[-1])
        return [(1, (left, "min" if a else "max"), 0) if left else (1, None, 1 if a else -1)]

    return Game.from_rules((4, "max"), actions, outcomes, **options)


def test_values_and_policies_are_read_by_the_users_own_names():
    game = nim()
    value, policy = sejax.solve(game)
    assert (value, game.horizon, game.return_bounds) == (1, 4, (-1, 1))
    assert policy.by_name(game, (4, "max")) == ({"take 1": 1, "take 2": 0}, {None: 1})
    assert policy.by_name(game, (2, "min")) == ({None: 1}, {"take 1": 0, "take 2": 1})
    assert game.states[game.node_of((1, "min"), step=3)] == (1, "min")
    assert game.state_name(0, 0) == "(4, 'max')"
    assert game.action_names(0, 0) == ({0: "take 1", 1: "take 2"}, {0: "wait"})
    with pytest.raises(ValueError, match=r"cannot occur at step 0, only at \[1\]"):
        game.node_of((3, "min"), step=0)
    with pytest.raises(ValueError, match="not one that play can reach"):
        game.node_of((3, "max"))
    with pytest.raises(ValueError, match=r"use Policy\.by_name"):
        policy.at(game, 0, (4, "max"))


def test_reprs_are_short():
    game = nim()
    assert (
        repr(game) == "Game(horizon=4, states=6, edges=10, return_bounds=(-1, 1), source='rules')"
    )
    assert "batch=(2,)" in repr(jax.tree.map(lambda table: np.stack([table] * 2), game))
    for tree in (game, sejax.uniform_policy(game)):
        for view in (tree, jax.eval_shape(lambda x: x, tree), jax.tree.map(lambda _: 0, tree)):
            assert len(repr(view)) < 100


def test_each_state_is_asked_about_once_and_none_past_the_horizon():
    asked = []
    game = alone(lambda s: asked.append(s) or [(0.5, s, 0), (0.5, s + 1, 1), (0, -1, 0)], horizon=3)
    assert asked == [0, 1, 2] and game.states == (0, 0, 1, 0, 1, 2)


def test_any_kind_of_number_and_a_random_start():
    start = {"a": Fraction(1, 4), "never": 0, "b": Decimal("0.75")}
    game = alone(lambda s: [(np.float32(1), None, {"a": Fraction(8), "b": True}[s])], start)
    assert game.states == ("a", "b") and planning.solve(game.to_dense()) == 2.75
    assert alone(lambda s: [(1, None, 0)], pd.Series(start)).states == ("a", "b")


def test_a_probability_that_rounding_made_negative_is_zero():
    chances = 0.9, 0.1, 1 - 0.9 - 0.1
    assert chances[2] < 0
    game = alone(lambda s: [(p, i, 0) for i, p in enumerate(chances)], discount=0.5)
    assert game.states == (0, 1)
    game = Game.from_stationary(np.tile(chances, (3, 1, 1, 1)), np.ones((3, 1, 1)), discount=0.5)
    assert game.successors.shape[1] == 2


def test_probabilities_and_rewards_may_be_traced():
    def value(chance, prize):
        outcomes = [(chance, 1, 0), (1 - chance, None, 1)], [(1, None, prize)]
        return sejax.solve(alone(outcomes.__getitem__)).value

    assert jax.jit(jax.grad(value, (0, 1)))(0.25, 3.0) == pytest.approx((2, 0.25))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ([(0.333, None, r) for r in range(3)], r"'s' with actions None and None .*0.999.*1/3"),
        ([(0.5, None, 0)], "sum to 0.5: make them sum to 1"),
        ([(2, None, 0), (-1, None, 0)], "probability -1"),
        ([(1, None, np.nan)], "'s'.* pays NaN"),
        ([(1, None, -np.inf)], "pays -inf.*mask it or leave it out"),
        ([(1, None, 1e300)], "'s' at step 0 has a reward .* overflow"),
        ([(1, None, "1")], r"outcomes\('s', None, None\).*not a finite number"),
        ([(1, None, (3, 3))], r"\(3, 3\).*Games are zero-sum"),
        ([(1, None, np.array([1, -1]))], "Games are zero-sum"),
        ([(1, None, {"max": 1, "min": -1})], "Games are zero-sum"),
        ([(1, None, 3, 3)], "Games are zero-sum"),
        ([(1, None, 0, True)], "Return a list of"),
        ((1, None, 0), "even for one outcome"),
        ({(1, None, 0): 1}, "Return a list of"),
        (None, "returned None"),
        ([], "no possible outcome"),
        ([(1, [0], 0)], r"leads to \[0\], which is not hashable"),
    ],
)
def test_wrong_outcomes_name_the_state(returned, message):
    with pytest.raises(ValueError, match=message):
        alone(lambda state: returned, "s")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": None}, "cannot be None"),
        ({"start": [1]}, "not hashable"),
        ({"start": {0: 0.5}}, "sum to 0.5"),
        ({"start": {"x": "y"}}, "means {state: probability}"),
        ({"actions": [1, 2]}, "must be a function"),
        ({"actions": lambda s: ["up", "down"]}, r"actions\(0\) returned.*Return two lists"),
        ({"actions": lambda s: ([1, 1], [])}, "lists an action twice"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 0.9}, "write discount=0.9"),
        ({"discount": 1.5}, "from 0 to 1"),
        ({"discount": "0.9"}, "from 0 to 1"),
        ({"discount": None}, "loop for ever: 1 -> 2 -> 3 -> 1. Give a horizon"),
        ({}, "loop for ever: 1 -> 2 -> 3 -> 1"),
        ({"horizon": 3, "return_bounds": (0, 2)}, "state 0 at step 0 can return 3"),
        ({"discount": 0.5, "return_bounds": (0, 1.5)}, "can return 2, outside"),
        ({"horizon": 10**9}, "too large for memory.*lower the horizon"),
    ],
)
def test_wrong_arguments(change, message):
    rules = {"actions": lambda s: ([], []), "outcomes": lambda s, a, b: [(1, s % 3 + 1, 1)]}
    with pytest.raises(ValueError, match=message):
        Game.from_rules(**{"start": 0} | rules | change)


def test_an_error_in_the_rules_says_where():
    with pytest.raises(ZeroDivisionError) as raised:
        alone(lambda s: [(1, s + 1, 1 / (2 - s))])
    assert raised.value.__notes__ == ["sejax had called outcomes(2, None, None)"]


@dataclasses.dataclass(eq=False)
class NeverEqual:
    pass


@pytest.mark.parametrize(
    ("start", "grow", "limits", "message"),
    [
        (0, lambda s: s + 1, {"max_states": 99}, "more than 99 states; the latest state is 99"),
        (0, lambda s: NeverEqual(), {"max_transitions": 99}, "must compare equal"),
        (0, lambda s: (s, 1), {}, "nested more than 200 deep"),
        (2, lambda s: 2 * s, {}, "a number of more than 10,000 bits"),
        ("", lambda s: s + "x" * 1000, {}, "the memory budget is 50 MB"),
    ],
)
def test_rules_that_never_stop_growing_are_refused(start, grow, limits, message):
    with checks.memory_limit(50e6), pytest.raises(ValueError, match=message):
        alone(lambda state: [(1, grow(state), 0)], start, discount=0.5, **limits)


def test_endless_actions_or_outcomes_are_refused():
    with pytest.raises(ValueError, match="more than 99 transitions"):
        Game.from_rules(0, lambda s: (itertools.count(), []), print, max_transitions=99)
    with pytest.raises(ValueError, match="more than 99 transitions"):
        alone(lambda s: itertools.repeat((0, None, 0)), max_transitions=99)


def test_progress_shows_only_when_it_takes_long(capsys, monkeypatch):
    def slowly(state):
        time.sleep(0.03)
        return [(1, state + 1, 0)]

    nim()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(explorer, "PATIENCE", 0.01)
    alone(slowly, horizon=3)
    assert "Exploring the rules" in capsys.readouterr().err


@pytest.mark.parametrize("clock", [{}, {"discount": 0.9}], ids=["layered", "stationary"])
def test_a_game_that_one_wide_move_makes_too_large_names_that_move(clock):
    def outcomes(state, action, _):
        return [(1e-3, card, 0) for card in range(1000)] if state == "deal" else [(1, None, state)]

    with checks.memory_limit(20e6), pytest.raises(ValueError) as refusal:
        sejax.Game.from_rules("deal", lambda state: (["go"], []), outcomes, **clock)
    assert "1,000 outcomes of the state 'deal' with actions 'go'" in str(refusal.value)
    assert "horizon" not in str(refusal.value)

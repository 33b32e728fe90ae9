"""Every public function of a game, on random games of every kind, against plain NumPy."""

import functools

import jax
import numpy as np
import pytest

import sejax
from sejax import Game, Policy
from tests.oracle import games
from tests.oracle import stationary as oracle

pytestmark = pytest.mark.filterwarnings("ignore:transitions.* is all zeros")  # rewards are random

# Compiling takes the time, and a kind's games share their programs.
UNEVEN = {"states": 8, "actions": 4, "support": 2}
QUICK = {
    "horizon": {"horizon": 3, "states": 4, "actions": (4, 3), "support": 2},
    "discount": UNEVEN | {"horizon": None, "discount": 0.9, "layout_seed": 1},
}
SLOW = {
    "horizon, turns": {"moves": "turn_based"},
    "horizon and discount": UNEVEN | {"horizon": 2, "states": 5, "support": 4, "discount": 0.5},
    "discount, no chance": {"moves": "simultaneous", "horizon": None, "discount": 0.8, "states": 6},
    "discount of 1": UNEVEN | {"horizon": None, "discount": 1, "layout_seed": 3},
    "neither": UNEVEN | {"horizon": None, "states": 5, "support": 5, "endings": 1e-9},
}
KINDS = [*QUICK, *(pytest.param(kind, marks=pytest.mark.slow) for kind in SLOW)]
SEEDS = range(6)


def close(expected):
    return pytest.approx(expected, rel=1e-5, abs=1e-5)


def build(arrays):
    if arrays["transitions"].ndim == 5:
        return Game.from_dense(**arrays)
    if arrays["horizon"] or arrays["discount"]:
        return Game.from_stationary(**arrays)

    def actions(state):
        legal = arrays["max_mask"][state], arrays["min_mask"][state]
        return [np.flatnonzero(mask).tolist() for mask in legal]

    def outcomes(state, a, b):
        if arrays["terminal"][state]:
            return [(1, None, 0)]
        chances = arrays["transitions"][state, a, b]
        paid = np.broadcast_to(arrays["rewards"][state, a, b], chances.shape)
        return [(chances[s], int(s), paid[s]) for s in np.flatnonzero(chances)]

    return Game.from_rules(dict(enumerate(arrays["initial"])), actions, outcomes)


class Case:
    """A game in both forms, a random policy, and the way from the oracle's tables to sejax's."""

    def __init__(self, kind, seed):
        arrays = games.random_game(seed, **(QUICK | SLOW)[kind], by_outcome=seed % 2)
        self.game = build(arrays)
        arrays["horizon"] = self.game.horizon  # without a loop, a policy may depend on the step
        self.plain = oracle.without_clock(arrays)
        frame = self.game.to_pandas().fillna(0)
        steps, states, rows, columns = (frame[name].to_numpy(int) for name in frame)
        self.firsts = np.flatnonzero(~frame.duplicated(["step", "state"]))  # each node's first edge
        # A terminal state is there only to keep its number.
        ends = arrays.get("terminal", np.zeros(len(arrays["initial"]), bool))
        self.is_played = ~ends[states]
        states = states + (self.plain is not arrays) * steps * len(ends)
        self.edges, self.nodes = (states, rows, columns), states[self.firsts]
        self.tables = games.random_policy(self.plain, seed, sparse=seed % 3 == 2)
        self.policy = self.as_policy(self.tables)

    def slots(self, player):
        """For each node: its state, its legal actions, and their places in a policy."""
        for node, (first, state) in enumerate(zip(self.firsts, self.nodes, strict=True)):
            count = len(self.game.actions_at(node)[player])
            own = self.edges[1 + player][first : [*self.firsts, None][node + 1]]
            yield state, np.unique(own), slice(first, first + count)

    def as_policy(self, tables):
        flat = np.zeros((2, len(self.game.rewards)), np.float32)
        for player, table in enumerate(tables):
            for state, actions, places in self.slots(player):
                flat[player, places] = table[state, actions] if len(actions) > 1 else 1
        return Policy(*flat)

    def as_tables(self, policy):
        tables = [table.copy() for table in self.tables]  # for states that play cannot reach
        for player, table in enumerate(tables):
            for state, actions, places in self.slots(player):
                table[state] = 0
                table[state, actions] = np.asarray(policy[player])[places]
            assert table.min() >= 0 and table.sum(1) == close(1)
        return tables

    @functools.cached_property
    def values(self):
        return oracle.solve(self.plain)

    def start(self, values):
        return self.plain["initial"] @ values

    def responses(self, tables):
        """`[S]` each: the values if the max player responds best, and if the min player does."""
        return [oracle.best_response(self.plain, tables[1 - own], own) for own in (0, 1)]


@functools.cache
def cases_of(kind):
    return [Case(kind, seed) for seed in SEEDS]


@pytest.fixture(params=KINDS)
def cases(request):
    return cases_of(request.param)


def test_the_quick_games_have_every_kind_of_state_and_need_padding():
    for kind in QUICK:
        game = cases_of(kind)[0].game
        shapes = {tuple(map(len, game.actions_at(node))) for node in range(game.num_states)}
        assert {(a > 1, b > 1) for a, b in shapes} >= {(True, False), (False, True), (True, True)}
        assert len({shape for shape in shapes if min(shape) > 1}) > 1
        assert game.is_stochastic and (game.initial > 0).sum() > 1


def test_solve_finds_an_equilibrium_from_every_state(cases):
    for case in cases:
        value, policy = sejax.solve(case.game)
        assert value == close(case.start(case.values))
        for values in case.responses(case.as_tables(policy)):
            assert values[case.nodes] == close(case.values[case.nodes])
        assert sejax.nash_conv(case.game, policy) == close(0)


def test_best_responses_earn_their_values(cases):
    for case in cases:
        best, worst = map(case.start, case.responses(case.tables))
        assert sejax.nash_conv(case.game, case.policy) == close(best - worst)
        found = sejax.best_response(case.game, case.policy)
        assert (found.max_value, found.min_value) == close((best, worst))
        (rows, columns), responses = case.tables, case.as_tables(found.policy)
        assert case.start(oracle.returns(case.plain, responses[0], columns)) == close(best)
        assert case.start(oracle.returns(case.plain, rows, responses[1])) == close(worst)


def test_returns_of_any_pair(cases):
    for case in cases:
        other = games.random_policy(case.plain, 100)
        crossed = case.start(oracle.returns(case.plain, case.tables[0], other[1]))
        assert sejax.expected_return(case.game, case.policy, case.as_policy(other)) == close(
            crossed
        )


def test_values_of_states_and_actions(cases):
    for case in cases:
        own = oracle.returns(case.plain, *case.tables)
        for policy, values in (case.policy, own), (None, case.values):
            assert sejax.state_values(case.game, policy) == close(values[case.nodes])
            q = oracle.action_values(case.plain, values)[case.edges]
            assert sejax.action_values(case.game, policy) == close(q)


def test_occupancy(cases):
    for case in cases:
        expected = oracle.occupancy(case.plain, *case.tables)[case.edges]
        found = np.asarray(sejax.occupancy(case.game, case.policy))
        assert found[case.is_played] == close(expected[case.is_played])


def test_against_leaves_the_game_of_the_best_response(cases):
    for case in cases:
        for fixed, values in zip(("min", "max"), case.responses(case.tables), strict=True):
            faced = sejax.games.against(case.game, case.policy, fixed).to_dense()
            assert faced[f"{fixed}_mask"].sum(-1).max() == 1
            found = oracle.solve(plain := oracle.without_clock(faced))
            assert plain["initial"] @ found == close(case.start(values))
            if case.game.horizon is None:
                assert found[case.nodes] == close(values)


@pytest.mark.parametrize("planner", ["incremental", pytest.param("full", marks=pytest.mark.slow)])
def test_train_reports_the_nash_conv_of_its_policy(cases, planner):
    learner, reported = sejax.MinimaxQ(planner=planner), []
    for seed, case in enumerate(cases):
        run = sejax.train(learner, case.game, jax.random.key(seed), episodes=40, eval_every=3)
        assert run.nash_conv[-1] == close(oracle.nash_conv(case.plain, *case.as_tables(run.policy)))
        reported.append(run.nash_conv)
    assert np.ptp(reported, axis=1).max() > 0.01  # so evaluations have followed a changing policy

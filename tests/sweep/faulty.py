"""The sweep with which release 1493f4a wrote the folder `faulty`. Never regenerate that."""

import dataclasses

import jax

import sejax


def pennies(rows):
    """Matching pennies, and then a simultaneous state with so many rows that pays nothing."""

    def outcomes(state, a, b):
        return [(1, "last", 1 if a == b else -1)] if state == "first" else [(1, None, 0)]

    def actions(state):
        return range(2 if state == "first" else rows), range(2)

    return sejax.Game.from_rules("first", actions, outcomes, discount=0.9)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class OwnBonus(sejax.StrategicULCB):
    def bonus_at(self, game, counts):
        return 0.5 / counts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ScaledBonus(sejax.StrategicULCB):
    def bonus_at(self, game, counts):
        return self.bonus / counts


TREE = "tree:depth=2,actions=3"
PAIRS = {
    "uneven": ({"uneven": pennies(3)}, "iql"),
    "even": ({"even": pennies(2)}, "iql"),
    "own": (TREE, {"own": OwnBonus()}),
    "scaled": (TREE, {"scaled": ScaledBonus()}),
    "built in": (TREE, "iql"),
}


def sweep(name, out, seeds=1):
    games, learners = PAIRS[name]
    sizes = {"instances": 1, "seeds": seeds, "episodes": 40, "eval_every": 1}
    return sejax.run_sweep(games=games, learners=learners, out=out, quiet=True, **sizes)

"""The least NashConv that rounding lets a policy reach. No threshold is set below it."""

import dataclasses

import jax
import numpy as np
from jax import Array

from sejax import planning
from sejax.model.game import Game
from sejax.model.policy import Policy

_FEW_ROUNDINGS = 2.0**-22  # in float32, as a share of the number that is rounded


def rounding_bound(game: Game, scale: planning.Scale) -> float:
    """Bound `rounding` from all of a game's payoffs, without solving it."""
    return sum(_bounds(game, scale))


def rounding(game: Game, scale: planning.Scale) -> float:
    """Measure the NashConv that rounding may leave, from the payoffs that an equilibrium plays.

    Payoffs count by how often they are played, so a huge penalty that play avoids adds nothing.
    It is 0 if the game cannot be solved.
    """
    of_sums, of_mixing = _bounds(game, scale)
    policy, q, visits = jax.tree.map(
        lambda table: np.asarray(table, float),
        _equilibrium_play(dataclasses.replace(game, names=None)),
    )
    sizes = (np.asarray(game.probabilities) * abs(np.asarray(game.rewards))).sum(1)
    with np.errstate(invalid="ignore"):  # endless play that pays nothing
        paid = np.nansum(visits * sizes[: game.num_edges])
        at_stake = np.nansum(visits * _stakes(game, policy, q)[game.layout.edge_nodes])
    if sizes.any():  # solvers stop at a share of the least payoff, even where play pays nothing
        paid = max(paid, sizes[sizes > 0].min())
    precision = float(np.finfo(game.rewards.dtype).eps)
    return float(min(of_sums, _FEW_ROUNDINGS * paid) + min(of_mixing, precision * at_stake))


def _bounds(game: Game, scale: planning.Scale) -> tuple[float, float]:
    """The most that rounding can do to sums of rewards, and to mixed strategies."""
    spread, of_sums = map(float, scale)
    if game.value_dtype == np.float32:  # in which learners then add rewards up
        rewards, goes_on = np.asarray(game.rewards), np.asarray(game.successors) != game.num_states
        grain = np.spacing(abs(np.asarray(game.return_bounds)).max())
        if rewards[goes_on].any() and (rewards % grain).any():
            of_sums += _FEW_ROUNDINGS * spread
    precision = float(np.finfo(game.rewards.dtype).eps)
    return of_sums, 0 if game.layout.is_turn_based else 2 * precision * spread


@jax.jit
def _equilibrium_play(game: Game) -> tuple[Policy, Array, Array]:  # [E] each
    policy = planning.solve(game).policy
    return policy, planning.action_values(game, policy), planning.occupancy(game, policy)


def _stakes(game: Game, policy: Policy, q: np.ndarray) -> np.ndarray:  # [N]
    """How far each state's Q strays from its value under one side's mix, summed over both sides.

    Rounding a probability moves the other side's payoffs by a share of that.
    """
    layout = game.layout
    nodes, firsts = layout.edge_nodes, layout.first_edges[:-1]
    weights = [  # [E] each, of the edge's row and of its column
        np.asarray(table)[slots.slot[actions]]
        for table, slots, actions in zip(policy, layout.slots, layout.edge_actions, strict=True)
    ]
    played = weights[0] * weights[1]
    q = np.where(played > 0, q, 0)
    strays = np.where(played > 0, abs(q - np.add.reduceat(played * q, firsts)[nodes]), 0)
    of_max, of_min = (
        np.maximum.reduceat(np.bincount(replies, own * strays)[replies], firsts)
        for own, replies in zip(weights, layout.edge_actions[::-1], strict=True)
    )
    return of_max + of_min

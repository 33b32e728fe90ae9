"""Games with loops and simultaneous moves, at a discount below 1, by a damped Newton's method.

Each round solves every state's matrix game, and then the linear system of those strategies.
docs/explanation/solving.md explains the safeguards.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax import indexing
from sejax.model.game import Game
from sejax.model.layout import Shape
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies, stage_of
from sejax.planning import chains, components
from sejax.planning.accuracy import Scales
from sejax.planning.chains import Effort
from sejax.planning.dynamics import Dynamics
from sejax.planning.evaluation import ROUNDING
from sejax.planning.minimax import best, minimax
from sejax.planning.moves import list_moves, loop

_FIRST_LOOKAHEAD, _FULL_LOOKAHEAD = 8.0, 2.0**60  # steps
_SETBACKS = 64  # after so many comes the last resort, for which 64 times the tolerance will do


class Search(NamedTuple):
    values: Array  # [N + 1]
    policy: Policy
    effort: Effort
    moved: Array  # [], the norm of the last round's change of the values
    error: Array  # [], the norm of the residual before that
    excess: Array  # [], by what factor its entries typically passed their tolerance; 0 if none
    held: Array  # [], whether the max player had to keep its strategy then
    lookahead: Array  # [], for how many steps that round trusted its strategies
    setbacks: Array  # [], rounds in which the error rose

    @property
    def is_solved(self) -> Array:
        return (self.excess == 0) & ~self.held


def solve(
    game: Game, dynamics: Dynamics, scales: Scales, leak: Any, start: Array, effort: Effort
) -> Search:
    """Solve the game at a discount of `1 - leak`, from `[N + 1]` values, while the effort lasts."""

    def one_round(last: Search) -> Search:
        # The last resort is slow but sure: max holds its strategy until min has responded fully.
        is_careful = last.setbacks >= _SETBACKS
        holds, values = is_careful & (last.excess > 0), last.values
        tolerance = jnp.where(is_careful, 64, 1) * 2 * scales.tolerance(values, leak)
        policy, residual, sizes = _greedy(
            game, dynamics, leak, values, tolerance, last.policy, holds
        )
        tolerance = jnp.maximum(tolerance, ROUNDING * sizes)
        excesses = jnp.where(abs(residual) <= tolerance, 0, residual / tolerance)
        # Rounding in large values must not drown what is left to do in small ones.
        residual = jnp.where(abs(residual) <= tolerance / 2, 0, residual)
        error, count = _norm(residual), _norm(jnp.sign(excesses))
        excess = jnp.where(count == 0, 0, _norm(excesses) / count)

        # Full steps can make opponents chase each other for ever, and a poor policy's system is
        # nearly singular. So a step may double while the error does not rise, and else shrinks.
        ratio = jnp.where(last.error > 0, error / last.error, 1)
        is_setback = (ratio > 1.01) & ~is_careful
        shorter = jnp.minimum(last.lookahead / ratio, last.moved / error) / 4
        longer = 2 * last.lookahead / jnp.where(is_careful, 1, ratio)
        lookahead = jnp.clip(jnp.where(is_setback, shorter, longer), 1, _FULL_LOOKAHEAD)

        # A rough solve will do, until the strategies settle or roughness may be what stops them.
        setbacks = last.setbacks + is_setback
        share = jnp.clip(ratio * ratio, 2.0**-20, 2.0**-4) * 0.8 ** setbacks.astype(ratio.dtype)
        share = jnp.maximum(share, 0.25 / excess)

        def newton_step() -> tuple[Array, Effort]:
            chain = list_moves(game, dynamics, leak + (1 - leak) / lookahead, policy).chain()
            factors, effort = chains.factorise(chain, components.components(chain), last.effort)
            return chains.solve(chain, factors, residual, share, effort)

        step, effort = lax.cond(
            excess > 0, newton_step, lambda: (jnp.zeros_like(values), last.effort)
        )
        progress = _norm(step), error, excess, holds, lookahead, setbacks
        return Search(values + step, policy, effort, *progress)

    def goes_on(last: Search) -> Array:
        return ~last.is_solved & ~jnp.isnan(last.excess) & (last.effort.left > 0)

    blank = Policy(*(game.edge_table(0, jnp.float64),) * 2)
    progress: Any = 0.0, 0.0, np.inf, np.False_, _FIRST_LOOKAHEAD, np.int32(0)
    return lax.while_loop(
        goes_on, one_round, Search(start, blank, effort, *map(jnp.asarray, progress))
    )


def _greedy(
    game: Game,
    dynamics: Dynamics,
    leak: Any,
    values: Array,  # [N + 1]
    tolerance: Array,  # [N + 1], within which a turn's actions tie
    policy: Policy,
    holds: Array,  # [], whether the max player keeps to `policy`, and the min player responds
) -> tuple[Policy, Array, Array]:
    """Solve each state's matrix game. Give the policy, the residuals and their terms' sizes."""

    def advantages(stage: Stage) -> tuple[Array, Array]:
        rewards, likeliest, successors, chances = stage.read(dynamics)
        if successors is None:
            successors, chances = likeliest[..., None], 1
        own, following = indexing.get(values, stage.node), indexing.gather(values, successors)
        gains = rewards - leak * own + (1 - leak) * jnp.sum(chances * (following - own), -1)
        return stage.masked(gains), stage.masked(abs(own) + jnp.sum(chances * abs(following), -1))

    def back_up(shape: Shape, nodes: np.ndarray, number: Array, tables: Any) -> Any:
        stage = stage_of(game.layout, indexing.get(nodes, number), shape)
        (gains, sizes), held = advantages(stage), stage.read_strategies(tables[0]).max_player
        seen = jnp.where(holds, jnp.sum(held[:, None] * gains, 0), gains)
        if stage.is_turn:
            is_tied = abs(seen - best(stage, seen)) <= indexing.get(tolerance, stage.node) / 4
            seen = jnp.where(is_tied, best(stage, seen), seen)
        rows, columns = minimax(stage, seen)[1]
        played = Strategies(jnp.where(holds, held, rows), columns)
        weights = played.max_player[:, None] * columns
        return stage.write(tables, (played, jnp.sum(weights * gains), jnp.sum(weights * sizes)))

    tables = policy, jnp.zeros_like(values), jnp.zeros_like(values)
    for shape, nodes in game.layout.groups.items():
        tables = loop(0, len(nodes), functools.partial(back_up, shape, nodes), tables)
    return tables


def _norm(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector))

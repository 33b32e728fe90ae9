"""Policy iteration, for one player or two, at any discount up to 1.

Each round takes the greedy strategies and solves for their values, which is Newton's method on the
Bellman equation. docs/explanation/solving.md explains the safeguards. Vectors over states are laid
out as in `chains`.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax import indexing
from sejax.model.layout import NEARLY_ONE
from sejax.model.stage import Stage, Strategies
from sejax.planning import chains
from sejax.planning.chains import Effort, Transitions
from sejax.planning.minimax import minimax

_AIM = 2.0**-32  # the error of a value, as a share of its size
_ROUNDING = 2.0**-50  # of a residual, as a share of the numbers that enter it
_FIRST_LOOKAHEAD, _FULL_LOOKAHEAD = 8.0, 2.0**60  # steps
_SETBACKS = 64  # after so many comes the last resort, for which `2**8 * _AIM` will do
_ROUND = 16  # what a round costs, in iterations of the linear solver
_PASSES = 8  # toward the limit at a discount of 1
_SETTLED = 2.0**-20  # a pass that moves a value by this share leaves an error near `_AIM`
_STEADY = 2.0**-12  # two passes' changes that agree this well show an infinite value


class Problem(NamedTuple):
    """A game in which the max player picks a row of each state, and the min player a column."""

    groups: Sequence[Transitions]  # with actions [A, B]
    discount: float
    least_reward: Array  # [], the smallest size of a reward that is not 0
    reward_range: Array  # [], with the 0 that follows an episode's end, if it has one
    stages: Sequence[Stage] | None = None  # the groups', unless only the max player chooses


class Solved(NamedTuple):
    values: Array  # [1 + N], NaN where the accuracy was not reached
    discounted: Array  # [1 + N], the same, or with a discount of 1 those at `NEARLY_ONE`
    choices: list[Any]  # for each group of a problem with `stages`, as `_choose` gives them


def solve(problem: Problem, start: Array | None = None) -> Solved:
    """Compute the minimax values. It helps to `start` from the `discounted` ones of a like game."""
    if problem.stages is None:
        problem = problem._replace(groups=_coalesced(problem.groups))
    zeros = chains.join([jnp.zeros_like(group.rewards[0, 0]) for group in problem.groups])
    start, effort = zeros if start is None else start, Effort.of(problem.groups)
    if problem.discount == 1:
        return _limit(problem._replace(discount=NEARLY_ONE), start, effort)
    values, choices, _ = _iterate(problem, start, effort)
    return Solved(values, values, choices)


def ties(problem: Problem, solved: Solved) -> list[Array]:
    """`[A, B, n]` for each group: true for the mover's best actions, as far as the values tell."""
    problem = problem._replace(discount=min(problem.discount, NEARLY_ONE))
    values, groups = solved.discounted, problem.groups
    margins = chains.split(groups, 64 * _tolerances(problem, values, abs(values), _AIM))
    found = []
    for gains, margin in zip(_advantages(problem, groups, values), margins, strict=True):
        gains = gains if gains.shape[1] == 1 else -gains
        found.append(gains >= gains.max((0, 1)) - margin)
    return found


def mixed(group: Transitions, weights: Array, player: int) -> Transitions:
    """Make a player's move a part of chance. `weights` is `[its actions, n]`, and max is 0."""
    weights = weights.astype(jnp.float64)
    weights = jnp.expand_dims(weights / weights.sum(axis=0), 1 - player)

    def merged(table: Array) -> Array:
        by_outcome = lax.collapse(jnp.moveaxis(table, 1 + player, 0), 0, 2)
        return jnp.expand_dims(by_outcome, 1 + player)

    rewards = jnp.sum(weights * group.rewards, player, keepdims=True)
    return Transitions(rewards, merged(group.successors), merged(weights * group.probabilities))


def as_chain(group: Transitions, strategies: Strategies) -> Transitions:
    """Make both players' moves a part of chance."""
    chain = mixed(mixed(group, strategies.max_player, 0), strategies.min_player, 1)
    return jax.tree.map(lambda table: table[..., 0, 0, :], chain)


def _coalesced(groups: Sequence[Transitions]) -> list[Transitions]:
    """Join neighbouring groups of one shape, as each group compiles its own code."""
    alike = itertools.groupby(groups, lambda group: group.successors.shape[:-1])
    return [jax.tree.map(lambda *tables: jnp.concatenate(tables, -1), *same) for _, same in alike]


class _Pass(NamedTuple):
    number: Array  # []
    values: Array  # [1 + N]
    change: Array  # [1 + N], since the pass before
    solved: Solved
    effort: Effort


def _limit(problem: Problem, start: Array, effort: Effort) -> Solved:
    """Approach the values at a discount of 1 from those of `problem`, whose discount is close.

    A discount is a chance that play stops. If stopping pays the last pass's values and not 0, then
    finite values come much closer to their limit, and infinite ones grow by the same again.
    """

    def one_pass(last: _Pass) -> _Pass:
        is_first, is_trial = last.number == 0, last.number == 1
        on_stopping = (1 - problem.discount) * last.values
        # The first pass is usually close enough, and a rough trial shows that at little cost.
        slack = jnp.where(is_trial, 2.0**-6 * abs(on_stopping), 0)
        begin = jnp.where(is_first, start, last.values)
        values, choices, effort = _iterate(problem, begin, last.effort, on_stopping, slack)
        change = values - last.values
        is_finite = abs(change) <= _SETTLED * jnp.maximum(abs(values), problem.least_reward)
        is_infinite = ~is_trial & (abs(change - last.change) <= _STEADY * abs(change))
        limit = jnp.where(is_infinite, jnp.inf * change, jnp.nan)
        limit = jnp.where(is_finite & ~is_first, problem.discount * values, limit)
        # In later passes, going round a loop ties with leaving it. Only the first tells them apart.
        first = indexing.select(is_first, (values, choices), last.solved[1:])
        kept = indexing.select(is_trial, (last.values, last.change), (values, change))
        return _Pass(last.number + 1, *kept, Solved(limit, *first), effort)

    def goes_on(last: _Pass) -> Array:
        is_open = jnp.isnan(last.solved.values).any() & ~jnp.isnan(last.values[0])
        return is_open & (last.number < _PASSES)

    zeros = jnp.zeros_like(start)
    unknown = Solved(zeros + jnp.nan, zeros, [*map(_no_choice, problem.groups)])
    first = _Pass(jnp.int32(0), zeros, zeros, unknown, effort)
    return lax.while_loop(goes_on, one_pass, first).solved


class _Search(NamedTuple):
    values: Array  # [1 + N]
    choices: list[Any]
    step: Array  # [1 + N], by which the last round changed the values
    error: Array  # [], the norm of the residual before that
    excess: Array  # [], by what factor its entries typically passed their tolerance; 0 if none
    held: Array  # [], whether the max player had to keep its strategy then
    lookahead: Array  # [], for how many steps that round trusted its strategies
    setbacks: Array  # [], rounds in which the error rose
    effort: Effort


def _iterate(
    problem: Problem,
    start: Array,  # [1 + N]
    effort: Effort,
    extra: Any = 0,  # [1 + N], a further reward for each visit
    slack: Any = 0,  # [1 + N], added to the tolerance of each residual
) -> tuple[Array, list[Any], Effort]:
    """Solve a discounted problem. The values are NaN if the effort runs out."""
    groups = problem.groups
    stages: Sequence[Any] = problem.stages or [None] * len(groups)

    def one_round(last: _Search) -> _Search:
        # The last resort is slow but sure: max holds its strategy until min has responded fully.
        is_careful = last.setbacks >= _SETBACKS
        holds = is_careful & (last.excess > 0) & (problem.stages is not None)
        values, gains = last.values, _advantages(problem, groups, last.values)
        choices = [_choose(*own, holds) for own in zip(gains, stages, last.choices, strict=True)]
        chain = [*map(_following, groups, choices)]

        residual = extra + chains.join(_advantages(problem, chain, values))
        sizes = abs(values) + chains.join([group.drift(abs(values), 0) for group in chain])
        aim = jnp.where(is_careful, 2**8, 1).astype(values.dtype) * _AIM
        tolerance = _tolerances(problem, values, sizes, aim) + slack
        excesses = jnp.where(abs(residual) <= tolerance, 0, residual / tolerance)
        # Rounding in large values must not drown what is left to do in small ones.
        residual = jnp.where(abs(residual) <= tolerance / 2, 0, residual)
        error, moved, total, count = chains.norms(residual, last.step, excesses, jnp.sign(excesses))
        excess = jnp.where(count == 0, 0, total / count)

        # Full steps can make opponents chase each other for ever, and a poor policy's system is
        # nearly singular. So a step may double while the error does not rise, and else shrinks.
        ratio = jnp.where(last.error > 0, error / last.error, 1)
        is_setback = (ratio > 1.01) & ~is_careful
        shorter = jnp.minimum(last.lookahead / ratio, moved / error) / 4
        longer = 2 * last.lookahead / jnp.where(is_careful, 1, ratio)
        lookahead = jnp.clip(jnp.where(is_setback, shorter, longer), 1, _FULL_LOOKAHEAD)
        discount = problem.discount * (1 - 1 / lookahead)

        # A rough solve will do, until the strategies settle or roughness may be what stops them.
        setbacks = last.setbacks + is_setback
        share = jnp.clip(ratio * ratio, 2.0**-20, 2.0**-4) * 0.8 ** setbacks.astype(ratio.dtype)
        share = jnp.where(excess == 0, 1, jnp.maximum(share, 0.25 / excess))
        effort = last.effort._replace(left=last.effort.left - _ROUND)
        step, effort = chains.solve(chain, discount, residual, error, share * error, effort)
        progress = error, excess, holds, lookahead, setbacks
        return _Search(values + step, choices, step, *progress, effort)

    def goes_on(last: _Search) -> Array:
        return ((last.excess > 0) | last.held) & (last.effort.left > 0)

    error, excess, lookahead = (jnp.asarray(x, jnp.float64) for x in (0, jnp.inf, _FIRST_LOOKAHEAD))
    progress = error, excess, jnp.bool_(False), lookahead, jnp.int32(0)
    first = _Search(start, [*map(_no_choice, groups)], start, *progress, effort)
    found = lax.while_loop(goes_on, one_round, first)
    is_solved = (found.excess == 0) & ~found.held
    return jnp.where(is_solved, found.values, jnp.nan), found.choices, found.effort


def _advantages(problem: Problem, groups: Sequence[Transitions], values: Array) -> list[Array]:
    """`[..., n]` for each group: each action's Q, less its state's value."""
    discount = problem.discount
    return [
        group.rewards - (1 - discount) * own + discount * group.drift(values, own)
        for group, own in zip(groups, chains.split(groups, values), strict=True)
    ]


def _tolerances(problem: Problem, values: Array, sizes: Array, aim: Any) -> Array:
    """Compute each state's largest residual that keeps its value's relative error in `aim`."""
    # Each state has its own scale, or one with a huge penalty would excuse the rest.
    scale = jnp.minimum(jnp.maximum(abs(values), problem.least_reward), problem.reward_range)
    return jnp.maximum(aim * (1 - problem.discount) * scale, _ROUNDING * sizes)


def _choose(gains: Array, stages: Stage | None, last: Any, holds: Array) -> Any:
    """From `[A, B, n]` advantages: at turns the `[n]` best actions, or else minimax strategies.

    If the max player `holds` to its `last` choice, the min player responds to that.
    """
    if gains.shape[1] == 1:
        return jnp.where(holds, last, lax.argmax(gains[:, 0], 0, jnp.int32))
    if gains.shape[0] == 1:
        return lax.argmin(gains[0], 0, jnp.int32)
    gains = jnp.where(holds, jnp.sum(last.max_player[:, None] * gains, axis=0), gains)
    rows, columns = jax.vmap(lambda *game: minimax(*game)[1], (0, 2), 1)(stages, gains)
    return Strategies(jnp.where(holds, last.max_player, rows), columns)


def _no_choice(group: Transitions) -> Any:
    rows, columns, states = group.rewards.shape
    if 1 in (rows, columns):
        return jnp.zeros(states, jnp.int32)
    return Strategies(*(jnp.zeros((count, states), jnp.float64) for count in (rows, columns)))


def _following(group: Transitions, choice: Any) -> Transitions:
    """The Markov chain that is left once both players have chosen."""
    if isinstance(choice, Strategies):
        return as_chain(group, choice)

    outcomes, actions, states = (
        len(group.successors),
        group.rewards.size // len(choice),
        len(choice),
    )
    own = choice * states + lax.iota(jnp.int32, states)
    places = lax.iota(jnp.int32, outcomes)[:, None] * (actions * states) + own
    flat = jax.tree.map(jnp.ravel, group)
    return Transitions(indexing.gather(flat.rewards, own), *indexing.gather(flat[1:], places))

"""Random games of every kind, as dense arrays."""

import numpy as np


def random_game(
    seed,
    moves="mixed",
    horizon=4,
    states=4,
    actions=3,
    support=1,
    endings=0.1,
    layout_seed=0,
    discount=None,
    by_outcome=False,
):
    """A game with shared successors, early endings, gaps in the masks and tied rewards.

    With only a `horizon`, it is the arguments of `Game.from_dense`. Otherwise it is those of
    `Game.from_stationary`, and unless `endings` is 0 its last state is terminal. With neither
    `horizon` nor `discount` it has no loop, and with a discount of 1 any move may end it.

    `moves` is "turn_based", "simultaneous" or "mixed", and `actions` is a count or one for each
    player. Games with one `layout_seed` have the same legal actions, so they share a compilation.
    With `support` above 1, the first state is random. Rewards `by_outcome` have no ties.
    """
    is_stationary = horizon is None or discount is not None
    clock = {"horizon": horizon, "discount": discount}
    rows, columns = np.broadcast_to(actions, 2)
    horizon, actions = 1 if is_stationary else horizon, max(rows, columns)
    layout = np.random.default_rng(layout_seed)
    masks = layout.random((2, horizon, states, actions)) < 0.8
    masks[..., 0] |= masks.sum(-1) < 2
    masks[..., -1] |= masks.sum(-1) < 2
    choices = {"turn_based": [0, 1], "simultaneous": [2], "mixed": [0, 1, 2]}[moves]
    waiting = layout.choice(choices, (horizon, states))
    for player in range(2):
        masks[player][waiting == player] = np.arange(actions) == 0

    rng = np.random.default_rng(seed)
    shape = (horizon, states, actions, actions)
    reached = rng.random((*shape, states)).argsort(-1) < support
    transitions = reached * rng.integers(1, 4, reached.shape)
    transitions = transitions / transitions.sum(-1, keepdims=True)
    transitions[rng.random(shape) < endings] = 0
    rewards = rng.integers(-2, 5, shape) / 4
    initial = rng.dirichlet(np.ones(states)) if support > 1 else np.eye(states)[0]
    if by_outcome:
        rewards = rng.uniform(-0.5, 1, transitions.shape).astype(np.float32).astype(float)
    tables = {
        "transitions": transitions[:, :, :rows, :columns],
        "rewards": rewards[:, :, :rows, :columns],
        "max_mask": masks[0, ..., :rows],
        "min_mask": masks[1, ..., :columns],
    }
    for mask in tables["max_mask"], tables["min_mask"]:
        mask[..., 0] |= ~mask.any(-1)
    if not is_stationary:
        return tables | {"initial": initial, "return_bounds": (-0.5 * horizon, 1.0 * horizon)}

    game = {name: table[0] for name, table in tables.items()} | {"initial": initial} | clock
    transitions = game["transitions"]
    if discount is None:
        transitions *= np.triu(np.ones((states, states)), 1)[:, None, None]
    if discount == 1:  # play then lasts at most 5 steps on average
        transitions[..., -1] += 0.25
        game |= {"return_bounds": (-2.5, 5.0), "effective_horizon": 10}
    transitions[..., -1] += transitions.sum(-1) == 0
    transitions /= transitions.sum(-1, keepdims=True)
    return game | {"terminal": (np.arange(states) == states - 1) & (endings > 0)}


def with_loops(seed, discount, **changes):
    """By default a small game that is quick to learn, with 2 by 2 actions in every state."""
    small = {"moves": "simultaneous", "actions": 2, "support": 2, "by_outcome": True}
    return random_game(seed, horizon=None, discount=discount, **small | changes)


def random_policy(game, seed, sparse=False):
    """Both players' probabilities, shaped like the masks. If `sparse`, some legal ones are 0."""
    rng, tables = np.random.default_rng(seed), []
    for mask in game["max_mask"], game["min_mask"]:
        weights = rng.uniform(0.1, 1, mask.shape) * mask
        weights *= weights >= sparse * 0.7 * weights.max(-1, keepdims=True)
        tables.append(weights / weights.sum(-1, keepdims=True))
    return tables


def legal_actions(game, step, state):
    return tuple(np.flatnonzero(game[mask][step, state]) for mask in ("max_mask", "min_mask"))


def play(game, choose, rng):
    """One episode as (state, max action, min action, reward) steps; `choose(step, state)` acts."""
    steps, state = [], rng.choice(len(game["initial"]), p=_normalised(game["initial"]))
    for step, transitions in enumerate(game["transitions"]):
        a, b = choose(step, state)
        steps.append((state, a, b, game["rewards"][step, state, a, b]))
        if not transitions[state, a, b].any():
            break
        state = rng.choice(len(transitions), p=_normalised(transitions[state, a, b]))
    return steps


def play_at_random(game, rng):
    return play(game, lambda *at: [rng.choice(own) for own in legal_actions(game, *at)], rng)


def _normalised(probabilities):
    probabilities = np.asarray(probabilities, float)
    return probabilities / probabilities.sum()

"""Random dense games."""

import numpy as np


def random_game(
    seed, moves="mixed", horizon=4, states=4, actions=3, support=1, endings=0.1, layout_seed=0
):
    """Layered graphs with shared successors, early endings, gaps in the masks and tied rewards.

    `moves` is "turn_based", "simultaneous" or "mixed". Games with one `layout_seed` have the same
    legal actions, so they share a compilation. With `support` above 1, the first state is random.
    """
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
    return {
        "transitions": transitions,
        "rewards": rng.integers(-2, 5, shape) / 4,
        "initial": rng.dirichlet(np.ones(states)) if support > 1 else np.eye(states)[0],
        "max_mask": masks[0],
        "min_mask": masks[1],
        "return_bounds": (-0.5 * horizon, 1.0 * horizon),
    }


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

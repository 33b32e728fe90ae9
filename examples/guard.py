"""A guard and a thief on a ring of sites: a game with chance that pays only when it ends.

From this folder, sweep it with `sejax sweep --game guard.ring`.
"""

import jax

import sejax

STEPS = {"left": -1, "stay": 0, "right": 1}
Sites = tuple[int, int]  # the guard's and the thief's


def ring(key: jax.Array, sites: int = 4, horizon: int = 8, slip: float = 0.2) -> sejax.Game:
    """The guard, who is the max player, gets 1 for a catch, and loses the worth of a robbed site.

    Both move at once, and with probability `slip` the guard stays where it is. The key draws each
    site's worth, uniform from 0.2 to 1.
    """
    worth = jax.random.uniform(key, (sites,), minval=0.2)

    def outcome(state: Sites, step: int, plan: str) -> tuple[Sites | None, float | jax.Array]:
        guard, thief = (state[0] + step) % sites, (state[1] + STEPS.get(plan, 0)) % sites
        if guard == thief:
            return None, 1
        return (None, -worth[thief]) if plan == "rob" else ((guard, thief), 0)

    return sejax.Game.from_rules(
        start=(0, 1),
        actions=lambda state: (list(STEPS), [*STEPS, "rob"]),
        outcomes=lambda state, move, plan: [
            (1 - slip, *outcome(state, STEPS[move], plan)),
            (slip, *outcome(state, 0, plan)),
        ],
        horizon=horizon,
        return_bounds=(-1, 1),
    )

"""The sweep with which release 1493f4a wrote the folder `rounding`. Never regenerate that."""

import dataclasses

import jax
import jax.numpy as jnp

import sejax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Fading(sejax.OptimisticNashQ):
    """Its runs depend on the last bit of `exp`, and of the solver's sums."""

    def bonus_at(self, game, counts):
        return self.bonus * jnp.exp(-jnp.log(counts.astype(game.value_dtype)) / 2)


def sweep(out, seeds=1):
    game, learners = (
        "stochastic:states=9,depth=5,actions=4,successors=4",
        {"own": Fading(bonus=0.3), "ours": "iql"},
    )
    sizes = {"instances": 2, "seeds": seeds, "episodes": 3000, "eval_every": 500}
    return sejax.run_sweep(games=game, learners=learners, out=out, quiet=True, **sizes)

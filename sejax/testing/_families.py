"""Whether a family of games can be batched."""

from collections.abc import Callable
from typing import Any

import jax

from sejax.model.game import Game
from sejax.testing._claims import close, require


def check_family(family: Callable[..., Game], **settings: Any) -> None:
    """Raise AssertionError, with the reason, unless this family is valid and traceable.

    A sweep also takes a family that JAX cannot trace, but `jax.vmap` does not. Choose small
    settings: each instance is checked in its dense form.
    """
    keys = jax.random.split(jax.random.key(0), 3)
    try:
        batch = jax.jit(jax.vmap(lambda key: family(key, **settings)))(keys)
    except (TypeError, ValueError) as error:
        raise AssertionError(f"a family must be traceable in its key: {error}") from error
    require(isinstance(batch, Game), f"a family must return a Game, not {type(batch).__name__}")
    for index, key in enumerate(keys):
        game = jax.tree.map(lambda leaf, index=index: leaf[index], batch)
        again = jax.jit(lambda key: family(key, **settings))(key)
        require(
            game.layout == again.layout and close(game, again),
            "an instance must depend on its key alone",
        )
        try:
            (Game.from_dense if game.horizon else Game.from_stationary)(**game.to_dense())
        except ValueError as error:
            raise AssertionError(f"instance {index} is no valid game: {error}") from error

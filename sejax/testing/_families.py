"""Whether a family of games can be batched."""

from collections.abc import Callable
from typing import Any

import jax

from sejax.model.game import Game
from sejax.testing._claims import close, require


def check_family(family: Callable[..., Game], **settings: Any) -> None:
    """Check that a family gives valid games, and that `jax.vmap` can batch it over keys.

    A sweep also takes a family that JAX cannot trace.

    Args:
        family: a function from a key and settings to a game.
        **settings: the family's settings. Choose small ones, as each instance is checked in its
            dense form.

    Raises:
        AssertionError: with the reason, if the family is not traceable, depends on more than its
            key, or gives an invalid game.

    Examples:
        >>> sejax.testing.check_family(sejax.games.tree, depth=2, actions=2)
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

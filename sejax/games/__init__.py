"""Families of games, and the OpenSpiel importer.

Each family is traceable in its key, so `jax.vmap` gives instances.
"""

from collections.abc import Callable

from sejax.formats.openspiel import from_openspiel, from_openspiel_policy, to_openspiel_policy
from sejax.games._against import against
from sejax.games._decoy import decoy, deep_sea
from sejax.games._random import matrix, simultaneous_tree, stochastic, tree
from sejax.games._soccer import soccer
from sejax.model.game import Game

FAMILIES: dict[str, Callable[..., Game]] = {
    "decoy": decoy,
    "deep_sea": deep_sea,
    "matrix": matrix,
    "simultaneous_tree": simultaneous_tree,
    "soccer": soccer,
    "stochastic": stochastic,
    "tree": tree,
}

__all__ = [
    "against",
    "decoy",
    "deep_sea",
    "from_openspiel",
    "from_openspiel_policy",
    "matrix",
    "simultaneous_tree",
    "soccer",
    "stochastic",
    "to_openspiel_policy",
    "tree",
]

"""Sweeps over games, learners, instances and seeds: what to run, running it, and its folder.

The names load on first use, so that reading a folder does not wait for JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

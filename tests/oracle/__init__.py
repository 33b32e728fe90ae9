"""The paper in plain NumPy and SciPy, on dense arrays. It imports nothing from sejax.

A game here is a dict of `Game.from_dense`'s arguments.
"""

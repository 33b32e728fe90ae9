"""The paper in plain NumPy and SciPy, on dense arrays. It imports nothing from sejax.

A game here is a dict of the arguments of `Game.from_dense` or `Game.from_stationary`.
"""

"""Compiles a function in plain JAX to one native kernel: StableHLO, then C, then a library.

`kernel` is the entry point. docs/explanation/architecture.md has the overview.
"""

"""The random keys of a sweep, as raw Threefry key data. They are part of the stored format.

A hash on the host depends on nothing but its arguments, and adds nothing to the compilation.
"""

import hashlib
from typing import Any

import numpy as np

from sejax.errors import InputError


def instance_key_data(base_seed: int, instance: int) -> np.ndarray:  # [2] uint32
    return _hash(f"game/{base_seed}/{instance}")


def run_key_data(base_seed: int, instance: int, seed: int) -> np.ndarray:  # [2] uint32
    return _hash(f"run/{base_seed}/{instance}/{seed}")


def as_index(name: str, number: Any) -> int:
    """An instance's or a seed's number as an int. A row of a data frame gives it as a float."""
    is_number = np.ndim(number) == 0 and np.asarray(number).dtype.kind in "iuf"
    if not (is_number and number >= 0 and float(number).is_integer()):
        raise InputError(f"{name} must be a whole number, counted from 0, not {number!r}.")
    return int(number)


def as_key(data: Any) -> Any:  # data: [2] uint32
    import jax  # reading results needs no JAX until a key is asked for

    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _hash(text: str) -> np.ndarray:
    return np.frombuffer(hashlib.blake2b(text.encode(), digest_size=8).digest(), "<u4")

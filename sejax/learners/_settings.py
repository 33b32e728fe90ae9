"""Fields of a learner that check their values."""

import dataclasses
import math
import numbers
from decimal import Decimal
from typing import Any

import jax

from sejax._support import checks

_CHECK = "sejax_check"


def setting(
    default: Any, *others: str, least: float = -math.inf, most: float = math.inf, size: bool = False
) -> Any:
    """Make a field of a learner that refuses a bad value when the learner is made.

    Text, flags and sizes are static under `jit`. Anything else is a leaf of the pytree, so that a
    grid of values compiles once.

    Args:
        default: the default value: text, a flag, a number, None or an optax schedule.
        *others: for text, the other choices.
        least: the smallest number allowed.
        most: the largest number allowed.
        size: whether it is a whole number that sets the shape of arrays.

    Returns:
        A field for a dataclass.

    Examples:
        >>> @dataclasses.dataclass(frozen=True, kw_only=True)
        ... class Warm(sejax.IndependentQ):
        ...     temperature: float = sejax.learners.setting(1.0, least=0)
        >>> Warm(temperature=-1)
        Traceback (most recent call last):
        ValueError: temperature must be a finite number of at least 0, not -1
    """

    def check(name: str, value: Any) -> Any:
        if isinstance(default, str):
            return checks.one_of(name, value, (default, *others))
        if size:
            checks.whole_number(name, value, int(max(least, 0)))
        elif isinstance(default, bool):
            checks.flag(name, value)
        elif callable(value) and not isinstance(value, jax.tree_util.Partial):
            return jax.tree_util.Partial(value)
        elif isinstance(value, Decimal | numbers.Rational) and not hasattr(value, "__index__"):
            return check(name, float(value))
        checks.number_within(name, value, least, most)
        return value

    metadata = {"static": size or isinstance(default, str | bool), _CHECK: check}
    return dataclasses.field(default=default, metadata=metadata)


def settings_of(learner: Any) -> list[Any]:
    """The values of the fields that `setting` made."""
    return [getattr(learner, f.name) for f in dataclasses.fields(learner) if _CHECK in f.metadata]


def check_settings(learner: Any) -> None:
    for field in dataclasses.fields(learner):
        if check := field.metadata.get(_CHECK):
            object.__setattr__(learner, field.name, check(field.name, getattr(learner, field.name)))

"""Fields of a learner that check their values."""

import dataclasses
import math
import numbers
from decimal import Decimal
from typing import Any

import jax

from sejax import checks

_CHECK = "sejax_check"


def setting(
    default: Any, *others: str, least: float = -math.inf, most: float = math.inf, size: bool = False
) -> Any:
    """A dataclass field that refuses a bad value when the learner is made.

    Text is one of `default` and the `others`, and static, as a flag is. Anything else is a
    number from `least` to `most`, so that a grid of it compiles once; or None, or a schedule.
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

"""Named tuples that have gained fields, and keep their length for those who unpack them."""

from typing import Any, ClassVar, Self

import jax


class Extended:
    """A mixin that gives a named tuple further fields, without changing its length as a tuple."""

    _fields: ClassVar[tuple[str, ...]]
    _extras: ClassVar[dict[str, Any]]  # with their defaults
    _static: ClassVar[tuple[str, ...]] = ()  # of those, the ones that hold no arrays

    def __init_subclass__(cls) -> None:
        names = [name for name in (*cls._fields, *cls._extras) if name not in cls._static]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda record: (
                [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in names],
                tuple(getattr(record, name) for name in cls._static),
            ),
            # A tree that was stored before a field was added has fewer children.
            lambda static, children: cls(
                **dict(zip((*cls._static, *names), (*static, *children), strict=False))
            ),
        )

    def __new__(cls, *items: Any, **named: Any) -> Self:
        extras = {name: named.pop(name, default) for name, default in cls._extras.items()}
        record = super().__new__(cls, *items, **named)
        vars(record).update(extras)
        return record

    @classmethod
    def _make(cls, items: Any) -> Self:
        return cls(*items)

    def _replace(self, **changes: Any) -> Self:
        names = (*self._fields, *self._extras)
        return type(self)(**{name: getattr(self, name) for name in names} | changes)

"""Results as immutable pytrees that can be indexed, saved and opened again."""

import dataclasses
import json
from collections import namedtuple
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, dataclass_transform

import jax
import numpy as np

from vbjax.core.status import Status
from vbjax.errors import InputError

T = TypeVar("T")
_CLASSES: dict[str, type] = {}


class Info(dict[str, Any]):
    """A read-only dict of what JSON can hold. It is hashable, as the static part of a pytree is."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(json.dumps(self, sort_keys=True))

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Info, (dict(self),)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A fit's info is read-only. Copy it with dict(fit.info).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


def static(**options: Any) -> Any:
    """A field that is no array: part of the pytree's structure."""
    return dataclasses.field(metadata={"static": True}, **options)


def shared(**options: Any) -> Any:
    """A field of arrays that all items of a batch have in common, without a batch axis."""
    return dataclasses.field(metadata={"shared": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static, shared))
def record(cls: type[T]) -> type[T]:
    """A `pytree` that can be saved. Files hold the names of the class and of its fields."""
    _CLASSES[cls.__name__] = pytree(cls)
    return cls


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static, shared))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree. Without arrays, it can be compared and hashed."""
    fields = [value for value in vars(cls).values() if isinstance(value, dataclasses.Field)]
    hashable = len(fields) == len(cls.__annotations__) > 0 and all(
        "static" in f.metadata for f in fields
    )
    made = dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=hashable)(cls)
    return jax.tree_util.register_dataclass(made)


def map_items(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` to each array of `value` that has a batch axis."""
    if _is_record(value):
        own = [field.name for field in dataclasses.fields(value) if not field.metadata]
        changes = {name: map_items(function, getattr(value, name)) for name in own}
        return dataclasses.replace(value, **changes)
    if isinstance(value, dict):
        return {key: map_items(function, item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", tuple)(map_items(function, item) for item in value)
    return None if value is None else function(value)


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Describe `value` in JSON. Its arrays go into `arrays`, under the names in the description."""
    if _is_record(value):
        fields = {f.name: encode(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, Info):
        return {"info": value}
    if isinstance(value, Status):
        return {"status": value.value}
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if hasattr(value, "_asdict"):
        return {"named": {key: encode(item, arrays) for key, item in value._asdict().items()}}
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    if hasattr(value, "dtype"):
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"scalar" if isinstance(value, np.generic) else "array": name}
    return value


def decode(description: Any, arrays: dict[str, np.ndarray], source: object = "The file") -> Any:
    """Undo `encode`. Errors name the `source`."""

    def unknown(what: str) -> InputError:
        return InputError(f"{source} holds {what}, unknown to this vbjax. Upgrade vbjax.")

    def damaged(what: str) -> InputError:
        return InputError(f"{source} is damaged: it lacks {what}. Copy or save it again.")

    def each(items: dict[str, Any]) -> dict[str, Any]:
        return {key: decode(item, arrays, source) for key, item in items.items()}

    match description:
        case {"record": name, "fields": fields}:
            if name not in _CLASSES:
                raise unknown(f"a {name}")
            known = {field.name: field for field in dataclasses.fields(_CLASSES[name])}
            if added := [key for key in fields if key not in known]:
                raise unknown(f"a {name} with the field {added[0]!r}")
            if lost := [key for key in known if key not in fields and _is_required(known[key])]:
                raise damaged(f"the field {lost[0]!r}")
            return _CLASSES[name](**each(fields))
        case {"info": info}:
            return Info(info)
        case {"status": code}:
            if code not in list(Status):
                raise unknown(f"the status {code}")
            return Status(code)
        case {"dict": items}:
            return each(items)
        case {"named": items}:
            return _named(each(items))
        case {"array": name} | {"scalar": name}:
            if name not in arrays:
                raise damaged(name)
            return arrays[name] if "array" in description else arrays[name][()]
        case dict():
            raise unknown(f"a value of the kind {list(description)}")
        case list():
            return tuple(decode(item, arrays, source) for item in description)
    return description


def _is_required(field: dataclasses.Field[Any]) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def _named(fields: dict[str, Any]) -> Any:
    """A stored named tuple as today's class, which may have gained fields with defaults.

    Files do not name the class, so it is known by its fields.
    """
    kinds: list[Any] = [
        kind
        for kind in tuple.__subclasses__()
        if kind.__module__.startswith("vbjax.")
        and kind.__name__ != "Stored"
        and hasattr(kind, "_fields")
    ]
    matches = [kind for kind in kinds if {*fields, *kind._field_defaults} == set(kind._fields)]
    if len(matches) == 1:
        return matches[0](**fields)
    return namedtuple("Stored", fields)(**fields)


def _is_record(value: Any) -> bool:
    return _CLASSES.get(type(value).__name__) is type(value)

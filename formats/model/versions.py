"""Fields that a later format added. A file that needs none of them keeps the earlier format."""

from dataclasses import field, fields, is_dataclass
from typing import Any, TypeVar

Value = TypeVar("Value")


def since(version: int, default: Value) -> Value:
    """Declare a dataclass field whose `default` is what files before `version` mean."""
    return field(default=default, metadata={"since": version})


def stored(value: Any) -> tuple[Any, int]:
    """Return `asdict` less the later fields at their defaults, and the version that it needs."""
    if isinstance(value, tuple | list):
        parts = [stored(each) for each in value]
        items = [data for data, _ in parts]
        version = max((version for _, version in parts), default=1)
        return items if isinstance(value, list) else tuple(items), version
    if isinstance(value, dict):
        items, version = stored(list(value.values()))
        return dict(zip(value, items, strict=True)), version
    if not is_dataclass(value):
        return value, 1
    data = {}
    version = 1
    for each in fields(value):
        own = getattr(value, each.name)
        first = each.metadata.get("since", 1)
        if first == 1 or own != each.default:
            data[each.name], inner = stored(own)
            version = max(version, first, inner)
    return data, version

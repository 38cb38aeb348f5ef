"""What a checkpoint holds of a class, stated apart from the class so that a rename is no break."""

from typing import Any, Generic, TypeVar

Stored = TypeVar("Stored")
Record = dict[str, Any]


class Schema(Generic[Stored]):
    """The keys under which an object's attributes are stored.

    A bare key holds the attribute of that name, ``key="attribute"`` one that has been renamed, and
    ``key=Schema(...)`` an object that has a schema of its own. None is stored as None.
    """

    def __init__(self, kind: type[Stored], *keys: str, **special: "str | Schema[Any]") -> None:
        self._kind = kind
        self._attributes = {key: key for key in (*keys, *special)}
        self._attributes |= {key: name for key, name in special.items() if isinstance(name, str)}
        self._nested = {key: inner for key, inner in special.items() if isinstance(inner, Schema)}

    def dump(self, value: Stored | None) -> Any:
        if value is None:
            return None
        record = {key: getattr(value, name) for key, name in self._attributes.items()}
        return record | {key: inner.dump(record[key]) for key, inner in self._nested.items()}

    def load(self, record: Record) -> Stored:
        """A new object, from a class that takes these attributes as keywords."""
        return self._kind(**self._values(record))

    def restore(self, value: Stored, record: Record) -> Stored:
        """Set the attributes of an object that exists already."""
        for name, item in self._values(record).items():
            setattr(value, name, item)
        return value

    def _values(self, record: Record) -> Record:
        record = record | {
            key: record[key] and inner.load(record[key]) for key, inner in self._nested.items()
        }
        return {name: record[key] for key, name in self._attributes.items()}

"""Which attributes of a class a checkpoint stores, under keys that survive renaming the code."""

from typing import Any, Generic, TypeVar

Stored = TypeVar("Stored")
Record = dict[str, Any]


class Schema(Generic[Stored]):
    """The keys under which an object's attributes are stored.

    A positional key stores the attribute of the same name. ``key="attribute"`` stores an attribute
    that has since been renamed. ``key=Schema(...)`` stores an object with a schema of its own.
    """

    def __init__(self, kind: type[Stored], *keys: str, **special: "str | Schema[Any]") -> None:
        self._kind = kind
        self._attributes = {key: key for key in (*keys, *special)}
        self._attributes |= {key: name for key, name in special.items() if isinstance(name, str)}
        self._nested = {key: inner for key, inner in special.items() if isinstance(inner, Schema)}

    def dump(self, value: Stored | None) -> Any:
        """The object's attributes as a dictionary by key, or None for None."""
        if value is None:
            return None
        record = {key: getattr(value, name) for key, name in self._attributes.items()}
        return record | {key: inner.dump(record[key]) for key, inner in self._nested.items()}

    def load(self, record: Record, **others: Any) -> Stored:
        """Build an object from a record and any other attributes, all passed as keywords."""
        return self._kind(**self._values(record), **others)

    def restore(self, value: Stored, record: Record) -> Stored:
        """Set the attributes of an existing object from a record, and return the object."""
        for name, item in self._values(record).items():
            setattr(value, name, item)
        return value

    def _values(self, record: Record) -> Record:
        """A record's values by attribute name, with nested objects loaded."""
        record = record | {
            key: record[key] and inner.load(record[key]) for key, inner in self._nested.items()
        }
        return {name: record[key] for key, name in self._attributes.items()}

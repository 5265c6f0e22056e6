"""The values inside parsed Protobuf messages."""

import re
from itertools import repeat
from operator import attrgetter
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from consumer.settings.fields import FieldPath
from consumer.trusted.decoding.columns import MAP_KEY, Column, Instant, step_into

_WRAPPER = re.compile(r"google\.protobuf\.(Double|Float|U?Int(32|64)|Bool|String|Bytes)Value")
_TIMESTAMP = "google.protobuf.Timestamp"
_TEXT_TYPES = (FieldDescriptor.TYPE_STRING, FieldDescriptor.TYPE_BYTES)
_MOST_SECONDS = 1 << 50


def take(messages: Column, descriptor: Any, path: FieldPath) -> Column:
    """The value at `path` in each message of the type `descriptor`."""
    if not path:
        return _as_values(messages, descriptor)
    field = descriptor.fields_by_name.get(path[0]) or descriptor.fields_by_camelcase_name.get(path[0])
    if field is None:
        return [None] * len(messages)
    values, rest = _members(messages, field), path[1:]
    if _is_repeated(field):
        if not rest:
            return [value or None for value in values]
        step, rest = rest[0], rest[1:]
        if _is_map(field):
            values = [{str(key): held[key] for key in held} if held else None for held in values]
            field = field.message_type.fields_by_name["value"]
        else:
            values = [list(held) if held else None for held in values]
        values = step_into(values, step)
    if field.message_type:
        return take(values, field.message_type, rest)
    if rest:
        return [None] * len(messages)
    if field.enum_type:
        names = {value.number: value.name for value in reversed(field.enum_type.values)}
        return list(map(names.get, values, values))
    return values


def as_document(message: Any) -> Any:
    """The fields that are set, as dicts and lists."""
    if not hasattr(message, "ListFields"):
        return message
    if _is_one_value(message.DESCRIPTOR):
        return _as_values([message], message.DESCRIPTOR)[0]
    document: dict[str, Any] = {}
    for field, value in message.ListFields():
        if _is_map(field):
            document[field.name] = {MAP_KEY: as_document(next(iter(value.values())))}
        else:
            document[field.name] = (
                list(map(as_document, value)) if _is_repeated(field) else as_document(value)
            )
    return document


def _members(messages: Column, field: Any) -> Column:
    name = field.name
    if field.has_presence:
        return [getattr(m, name) if m is not None and m.HasField(name) else None for m in messages]
    try:
        values = list(map(attrgetter(name), messages))
    except AttributeError:
        values = list(map(getattr, messages, repeat(name), repeat(None)))
    # An unset field cannot be told from its default. Zero is a number like any other; "" is no text.
    if field.type in _TEXT_TYPES and not all(values):
        return [value or None for value in values]
    return values


def _as_values(messages: Column, descriptor: Any) -> Column:
    if descriptor.full_name == _TIMESTAMP:
        return [None if message is None else _instant(message) for message in messages]
    if _is_one_value(descriptor):
        return [None if message is None else message.value for message in messages]
    return messages


def _instant(timestamp: Any) -> Instant | None:
    seconds = timestamp.seconds
    return Instant(seconds * 1000 + timestamp.nanos // 10**6) if abs(seconds) < _MOST_SECONDS else None


def _is_one_value(descriptor: Any) -> bool:
    return descriptor.full_name == _TIMESTAMP or _WRAPPER.fullmatch(descriptor.full_name) is not None


def _is_repeated(field: Any) -> bool:
    # protobuf 7 has only the first spelling, and protobuf 5 only the second.
    return bool(field.is_repeated if hasattr(field, "is_repeated") else field.label == field.LABEL_REPEATED)


def _is_map(field: Any) -> bool:
    return bool(field.message_type and field.message_type.GetOptions().map_entry)

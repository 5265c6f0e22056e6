"""How a record becomes an event."""

from dataclasses import dataclass
from typing import Any

from consumer.settings import values
from consumer.settings.declare import setting, switch

OTHER_GROUP = "other"


@dataclass(frozen=True)
class EventSettings:
    """Events."""

    key: tuple[str, ...] = setting(
        "FIELD",
        "What to count: a field path, @key, @value or @header.NAME. Repeat for a compound key.",
        required=True,
        repeated=True,
    )
    time: str | None = setting("FIELD", "The event's time. Without it, the record's timestamp.")
    group_by: str | None = setting("FIELD", "Release each of --groups on its own, by this field.")
    groups: tuple[str, ...] = setting("A,B,C", "The public list of groups.", commas=True)
    weight: str | None = setting("FIELD", "An integer that each event adds to its key, in place of 1.")
    max_weight: int = setting("N", "Clip weights to this.", parse=values.positive_integer, default="1")
    negative_weights: bool = switch("Let a negative weight take away from its key.")
    unit: str | None = setting("FIELD", "Protect all the events that share this field, not each event.")
    max_events_per_unit: int = setting(
        "N", "Count a unit's first N events of a window.", parse=values.positive_integer, default="1"
    )
    unit_partitioner: str | None = setting("NAME", "The partitioner that gives each unit its partition.")

    @property
    def group_names(self) -> tuple[str | None, ...]:
        """One name for each release of a window. `Events.groups` indexes this."""
        return (*self.groups, OTHER_GROUP) if self.group_by else (None,)

    @property
    def key_is_unit(self) -> bool:
        return self.key == (self.unit,)

    def fingerprint(self) -> dict[str, Any]:
        """Each setting that shapes a sketch, by its name, as JSON values. A job's workers must agree."""
        return {"key": list(self.key), "time": self.time}

"""`--stop-at-end`: closing every partition through one common window."""

from collections.abc import Mapping
from dataclasses import dataclass

from consumer.kafka.log import Partition
from consumer.trusted.fold.checkpoint import Checkpoint


@dataclass(frozen=True)
class Ending:
    """The source as it stood once no load was under way. Workers see each other's progress in commits."""

    ends: Mapping[Partition, int]
    last_ended_window: int

    def common_window(self, checkpoints: Mapping[Partition, Checkpoint]) -> int:
        """The last window with a record, as far as is known; but none that has not ended."""
        return min(self.last_ended_window, latest_window(checkpoints))

    def is_reached(self, checkpoints: Mapping[Partition, Checkpoint]) -> bool:
        common = self.common_window(checkpoints)
        return all(
            (checkpoint := checkpoints.get(partition))
            and checkpoint.position >= end
            and checkpoint.closed_through >= common
            for partition, end in self.ends.items()
        )


def latest_window(checkpoints: Mapping[Partition, Checkpoint]) -> int:
    return max((checkpoint.latest_window for checkpoint in checkpoints.values()), default=-1)

"""Each event counts once and each window has one release, whatever fails."""

from collections import Counter

import msgspec
import pytest

from consumer.trusted.fold.outbox import Outbox
from consumer.trusted.fold.windows import PartitionWindows
from consumer.trusted.ledger import Claim, Ledger
from tests.simulation.schedule import Schedule


@pytest.mark.parametrize("first_seed", range(50, 350, 50))
def test_every_schedule_ends_as_a_clean_run_does(first_seed, monkeypatch):
    faults = Counter()
    for seed in range(first_seed, first_seed + 50):
        print("seed", seed)
        schedule = Schedule(seed, monkeypatch).run()
        schedule.check()
        faults += schedule.faults
    assert faults.keys() == {"crash", "outage", "pause", "zombie", "torn write", "rebalance"}


def test_a_seed_repeats_its_schedule(monkeypatch):
    first, second = Schedule(7, monkeypatch).run(), Schedule(7, monkeypatch).run()
    assert (first.faults, first.sent) == (second.faults, second.sent)


def run_until_one_fails(monkeypatch):
    for seed in range(400):
        Schedule(seed, monkeypatch).run().check()


def test_without_the_read_back_a_second_draw_shows(monkeypatch):
    write_and_read_back = Ledger.write

    def trust_own_claims(ledger, records):
        if not isinstance(records[0], Claim):
            return write_and_read_back(ledger, records)
        ledger._log.append(ledger._topic, [(None, msgspec.json.encode(claim)) for claim in records])
        for claim in records:
            ledger._apply(claim)
        return None

    monkeypatch.setattr(Ledger, "write", trust_own_claims)
    with pytest.raises(AssertionError, match="two noise draws"):
        run_until_one_fails(monkeypatch)


def test_a_commit_past_the_open_windows_shows(monkeypatch):
    checkpoint = PartitionWindows.checkpoint

    def without_replay(windows):
        return msgspec.structs.replace(checkpoint(windows), replay_from=windows.position)

    monkeypatch.setattr(PartitionWindows, "checkpoint", without_replay)
    with pytest.raises(AssertionError):
        run_until_one_fails(monkeypatch)


def test_a_partial_that_is_not_sent_again_shows(monkeypatch):
    deliver = Outbox.deliver

    def once_only(outbox):
        try:
            deliver(outbox)
        finally:
            outbox._waiting.clear()

    monkeypatch.setattr(Outbox, "deliver", once_only)
    with pytest.raises(AssertionError):
        run_until_one_fails(monkeypatch)

"""Clean shutdown on SIGTERM and SIGINT."""

import signal
import threading
from types import FrameType


def stop_on_signal() -> threading.Event:
    """An event that the first signal sets. A second signal ends the process at once."""
    stop = threading.Event()

    def handle(number: int, frame: FrameType | None) -> None:
        signal.signal(number, signal.SIG_DFL)
        # The handler may have interrupted a thread that holds the event's lock.
        threading.Thread(target=stop.set).start()

    signal.signal(signal.SIGTERM, handle)
    signal.signal(signal.SIGINT, handle)
    return stop

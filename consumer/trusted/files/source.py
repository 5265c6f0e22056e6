"""A file or standard input in chunks, with a progress bar on a terminal."""

import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from consumer.errors import ServiceError

_CHUNK = 1 << 18


@contextmanager
def chunks_of(path: str) -> Iterator[Iterator[bytes]]:
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
        except OSError as error:
            raise ServiceError(f"cannot read {path}: {error.strerror}") from None
        advance = stack.enter_context(_progress(file)) if sys.stderr.isatty() and not file.isatty() else None

        def chunks() -> Iterator[bytes]:
            try:
                while chunk := file.read(_CHUNK):
                    yield chunk
                    if advance:
                        advance(len(chunk))
            except OSError as error:
                raise ServiceError(f"cannot read {path}: {error.strerror}") from None

        yield chunks()


@contextmanager
def _progress(file: BinaryIO) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

    status = os.fstat(file.fileno())
    columns = "reading", BarColumn(), DownloadColumn(binary_units=True), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("", total=status.st_size if stat.S_ISREG(status.st_mode) else None)
        yield partial(progress.advance, task)

"""An HTTP server on a thread of its own."""

import logging
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from starlette.types import ASGIApp

from consumer.errors import ServiceError
from consumer.settings.values import Address


class Port:
    """Bound at once, so that a port that is taken fails before any other work."""

    def __init__(self, address: Address, flag: str) -> None:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        try:
            resolved = socket.getaddrinfo(*address, family, socket.SOCK_STREAM)[0][4]
            self._socket = socket.create_server(resolved, family=family, dualstack_ipv6=address.host == "::")
        except (OSError, ValueError) as error:
            raise ServiceError(
                f"cannot listen on {address}: {_cause(error)}; choose another with {flag}"
            ) from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.url = f"http://{Address(address.host, self._socket.getsockname()[1])}"

    @contextmanager
    def serving(self, app: ASGIApp) -> Iterator[None]:
        """Answer requests until the block ends, then close the port."""
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level=logging.ERROR,
            access_log=False,
            server_header=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=3,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([self._socket],), name="http", daemon=True)
        thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            thread.join()
            self.close()

    def close(self) -> None:
        self._socket.close()


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
    return "not a valid address"

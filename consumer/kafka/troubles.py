"""Why a connection failed, and whether a retry could mend it.

librdkafka's error codes do not tell. A wrong password, a broker that dies during the handshake and
a token endpoint that is down all come as _AUTHENTICATION, and a refused certificate as _TRANSPORT.
So the lines that it logs are read. One that is not known here counts as an outage.
"""

import re
from typing import NamedTuple


class Trouble(NamedTuple):
    cause: str
    lasting: bool


class _Sign(NamedTuple):
    pattern: str
    cause: str  # a template for the match
    lasting: bool = True


_CHECK_PROTOCOL = "check that security.protocol is"
_SIGNS = (
    # librdkafka marks its own failures with "Local:", and the broker's answers with "Broker:".
    _Sign(r"(SASL .*\bLocal: .*)", r"\1", lasting=False),
    _Sign(r"SASL authentication error: (.*)", r"the login was refused: \1"),
    _Sign(
        r"SASL (\S+) mechanism handshake failed: Broker: Unsupported.* mechanisms: (.*)",
        r"the broker does not take sasl.mechanism=\1; it offers \2",
    ),
    _Sign(
        r"handshake failed: Broker: Request not valid in current SASL state",
        f"the port takes no SASL login; {_CHECK_PROTOCOL} right for it",
    ),
    _Sign(
        r"OIDC token from .*?: (.*) \((40[0134])\)$", r"the token endpoint refused the login (HTTP \2): \1"
    ),
    _Sign(r"OIDC token from .*?: (.*) \(-?\d+\)$", r"the token endpoint gave no token: \1", lasting=False),
    _Sign(
        r"certificate verify failed",
        "the broker's certificate is not trusted; check that ssl.ca.location holds its issuer, "
        "and that it is in date and names this host",
    ),
    _Sign(
        r"alert (bad certificate|unknown ca|certificate (?:required|unknown|expired|revoked))",
        r"the broker wants a client certificate that it trusts (\1); "
        "check ssl.certificate.location and ssl.key.location",
    ),
    # A listener of another protocol just hangs up, but so does a broker that is stopping.
    _Sign(
        r"Disconnected.* in state SSL_HANDSHAKE",
        f"the broker hung up on the TLS handshake; if the port has no TLS, {_CHECK_PROTOCOL} right for it",
        lasting=False,
    ),
    _Sign(
        r"(?:Disconnected|Invalid response size).* in state APIVERSION_QUERY",
        f"the broker hung up at once; if the port has TLS, {_CHECK_PROTOCOL} SSL or SASL_SSL",
        lasting=False,
    ),
    _Sign(
        r"Disconnected.* in state UP",
        f"the broker hung up; if the port needs a login, {_CHECK_PROTOCOL} SASL_SSL or SASL_PLAINTEXT",
        lasting=False,
    ),
)


def diagnose(line: str) -> Trouble:
    """The meaning of a line that librdkafka logged when a connection or a token request failed."""
    line = " ".join(line.split())
    for sign in _SIGNS:
        if match := re.search(sign.pattern, line):
            return Trouble(_without_state(match.expand(sign.cause)), sign.lasting)
    return Trouble(_without_state(re.sub(r"^\[thrd:.*?\]: (\S+/bootstrap: )?", "", line)), lasting=False)


def _without_state(text: str) -> str:
    return re.sub(r" \(after \d+ms in state .*", "", text)

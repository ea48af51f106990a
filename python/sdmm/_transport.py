"""Connections to a server, and which certificates they accept."""

import ssl
from typing import Any, TypeVar

import httpx

# The server keeps an idle connection for longer, so it never closes one that is about to be used.
IDLE_SECONDS = 20.0
# OpenSSL's X509_V_FLAG_NO_CHECK_TIME, for which Python has no name.
_IGNORE_DATES = 0x200000

_Context = TypeVar("_Context", bound=ssl.SSLContext)


def transport(url: httpx.URL, trusted: list[bytes]) -> httpx.BaseTransport:
    """With no `trusted` certificates, the system's authorities vouch for a server."""
    if trusted:
        return _AuthorityOrPin(trusted)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if url.scheme == "https":
        context.load_default_certs()
    return _connections(context)


class _AuthorityOrPin(httpx.BaseTransport):
    """Accepts the servers that the command does, which are of two kinds.

    One has a certificate for its name, from a trusted authority. The other shows a trusted certificate
    itself, whatever names and dates that lists. Python checks a name either for all of a context's
    connections or for none, so each kind has a context. A refused handshake has sent no part of a request.
    """

    def __init__(self, trusted: list[bytes]) -> None:
        by_pin = _trusting(_PinningContext(ssl.PROTOCOL_TLS_CLIENT), trusted)
        by_pin.pins = trusted
        by_pin.check_hostname = False
        by_pin.verify_flags = ssl.VerifyFlags(by_pin.verify_flags | _IGNORE_DATES)
        by_authority = _trusting(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), trusted)
        # The one that last served comes first.
        self._ways = (_connections(by_authority), _connections(by_pin))

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        first, second = self._ways
        try:
            return first.handle_request(request)
        except httpx.ConnectError as error:
            if not _is_about_a_certificate(error):
                raise
            refusal = error
        try:
            reply = second.handle_request(request)
        except httpx.ConnectError:
            raise refusal from None
        self._ways = (second, first)
        return reply

    def close(self) -> None:
        for way in self._ways:
            way.close()


class _PinningContext(ssl.SSLContext):
    pins: list[bytes]

    def wrap_socket(self, *arguments: Any, **options: Any) -> ssl.SSLSocket:
        connection = super().wrap_socket(*arguments, **options)
        if connection.getpeercert(binary_form=True) not in self.pins:
            connection.close()
            raise ssl.SSLCertVerificationError("the server's certificate is not the trusted one")
        return connection


def _trusting(context: _Context, certificates: list[bytes]) -> _Context:
    context.load_verify_locations(cadata=b"".join(certificates))
    # A trusted certificate need not be a root.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def _connections(context: ssl.SSLContext) -> httpx.HTTPTransport:
    limits = httpx.Limits(max_connections=None, keepalive_expiry=IDLE_SECONDS)
    return httpx.HTTPTransport(verify=context, trust_env=False, limits=limits)


def _is_about_a_certificate(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None

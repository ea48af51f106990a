"""Where the server is, whom to trust for it, and the key: from arguments, or as the command reads them."""

import ipaddress
import os
import re
import ssl
from pathlib import Path

import httpx


def server_url(url: str | None, insecure_http: bool | None) -> httpx.URL:
    """No message quotes the URL, which may be a key in the wrong place or hold a password."""
    text = os.environ.get("SDMM_SERVER") if url is None else url
    if not text:
        raise ValueError("no server is named: pass its URL, set SDMM_SERVER, or try sdmm.local()")
    try:
        parsed = httpx.URL(text)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise ValueError("the server's URL must be like https://sdmm.example.com:8080")
    if parsed.userinfo or parsed.query or parsed.fragment:
        raise ValueError("the server's URL must have no user, password, query or fragment")
    if insecure_http is None:
        insecure_http = _switch("SDMM_INSECURE_HTTP")
    if parsed.scheme == "http" and not (insecure_http or _is_loopback(parsed.host)):
        raise ValueError(
            "plain HTTP would show the key and the matrices to the network, so it is for loopback only; "
            "use https://, or pass insecure_http=True if something else encrypts the link"
        )
    return parsed


def api_key(key: str | None) -> str:
    if key is None:
        key = os.environ.get("SDMM_API_KEY")
        if file := os.environ.get("SDMM_API_KEY_FILE"):
            if key:
                raise ValueError("set SDMM_API_KEY or SDMM_API_KEY_FILE, not both")
            key = _read_key(file)
    if not key:
        raise ValueError("no key is given: pass one, or set SDMM_API_KEY or SDMM_API_KEY_FILE")
    # httpx would refuse such a header too, and quote it.
    if not re.fullmatch(r"[!-~]+", key.strip()):
        raise ValueError("a key may hold only visible ASCII characters")
    return key.strip()


def trusted_certificates(url: httpx.URL, ca_cert: str | os.PathLike[str] | None) -> list[bytes]:
    """The certificates, in DER, to trust in place of the system's authorities; or none."""
    ca_cert = ca_cert or os.environ.get("SDMM_CA_CERT")
    if url.scheme == "http" or not ca_cert:
        return []
    try:
        text = Path(ca_cert).read_text(encoding="ascii", errors="replace")
        blocks = re.findall(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", text, re.DOTALL)
        certificates = [ssl.PEM_cert_to_DER_cert(block) for block in blocks]
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=b"".join(certificates))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "it holds none"
        raise ValueError(f"cannot read a PEM certificate from {ca_cert}: {reason}") from None
    return certificates


def _read_key(file: str) -> str:
    try:
        return Path(file).read_text(encoding="ascii", errors="replace")
    except OSError as error:
        reason = error.strerror
    # The variable may hold the key itself by mistake, so neither this nor its context names the file.
    raise ValueError(f"cannot read the file that SDMM_API_KEY_FILE names: {reason}")


def _switch(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true", "t", "yes", "y", "on")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"

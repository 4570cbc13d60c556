"""What makes the commands that serve start sooner."""

import os
from importlib import import_module

_CERTIFICATES = ("SSL_CERT_FILE", "SSL_CERT_DIR")


def import_aiohttp() -> None:
    """Without the system's certificates, which it would load for a client that this process never makes."""
    before = {name: os.environ[name] for name in _CERTIFICATES if name in os.environ}
    os.environ.update(dict.fromkeys(_CERTIFICATES, os.devnull))
    try:
        import_module("aiohttp")
    finally:
        for name in _CERTIFICATES:
            del os.environ[name]
        os.environ.update(before)

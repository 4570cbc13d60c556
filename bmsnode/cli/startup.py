"""This module shortens the start-up and the exit of the commands."""

import atexit
import gc
import os
from importlib import import_module

_CERTIFICATE_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR")
_NEW_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def import_aiohttp() -> None:
    """Import aiohttp without the system's TLS certificates.

    The import would load the certificates for an HTTPS client, which this process never creates.
    """
    original_values = {name: os.environ[name] for name in _CERTIFICATE_VARIABLES if name in os.environ}
    for name in _CERTIFICATE_VARIABLES:
        os.environ[name] = os.devnull
    try:
        import_module("aiohttp")
    finally:
        for name in _CERTIFICATE_VARIABLES:
            del os.environ[name]
        os.environ.update(original_values)


def collect_garbage_rarely() -> None:
    """Stop the garbage collector from searching the imported modules again and again, which slows the start-up.

    Each collection then takes longer, so this suits only a command that has no real-time deadlines.
    """
    gc.set_threshold(_NEW_OBJECTS_BETWEEN_COLLECTIONS)


def skip_collection_at_exit() -> None:
    """Stop Python from searching every object for garbage when the process ends.

    An object in a reference cycle is then never finalised, so the command must close all of its files itself.
    """
    atexit.register(gc.freeze)

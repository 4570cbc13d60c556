"""Virtual time: scenarios, recordings and the Python API. Nothing here opens a socket."""

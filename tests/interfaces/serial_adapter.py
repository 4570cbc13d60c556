import os
import pty
import tty
from threading import Thread


class Adapter:
    """The far end of a serial slcan adapter, which echoes the node's own frames as some do."""

    def __init__(self, link, echoes=True):
        self.fd, self.device = pty.openpty()
        tty.setraw(self.device)
        link.unlink(missing_ok=True)
        link.symlink_to(os.ttyname(self.device))
        self.lines = []
        self._plugged = True
        self._echoes = echoes
        self._thread = Thread(target=self._echo, daemon=True)
        self._thread.start()

    def _echo(self):
        rest = b""
        while self._plugged:
            *lines, rest = (rest + os.read(self.fd, 999)).split(b"\r")
            self.lines += lines
            os.write(self.fd, b"".join(line + b"\r" for line in lines if self._echoes and line.startswith(b"t")))

    def unplug(self):
        self._plugged = False
        self._thread.join(20)
        os.close(self.fd)
        os.close(self.device)

"""Gives an unchanged program SocketCAN, on a Linux kernel without CAN and without root.

Theory of operation
-------------------

Just before the program starts, its process installs a seccomp filter (`seccomp.py`), and hands the filter's *listener*
to bmsnode. The program's threads and children inherit the filter. The filter *traps* the few system calls that can
concern a CAN socket: the calling thread sleeps until the `Emulator` has answered the call (`trapped_call.py`). If the
call turns out to be about something else, the emulator lets it continue in the kernel.

The emulator answers `socket(AF_CAN)` with one end of a SOCK_SEQPACKET pair, and keeps the other end (`pair.py`). One
*packet* is one `struct can_frame` or `struct canfd_frame` (`packets.py`). So `read`, `write`, `poll` and `recvmsg` with
timestamps are the kernel's own calls, and a frame costs no trap. When a trapped call names a descriptor, the emulator
recognises its socket by the inode, which survives `dup` and `fork`.

    program --write--> pair --> RawSocket ---------> EmulatedBus --> the other sockets, through their filters
    program --trapped write--> BroadcastManager -----^   |  ^
                                                         v  |
                                                        Uplink

An `EmulatedBus` joins the sockets of one interface to its `Uplink`, which is the rest of that bus. Under `bmsnode test`
the uplink is a CAN interface of the network (`interface.py`). Under `bmsnode exec` it is a connection to the built-in
bus of another process (`builtin_link.py`).

Two things follow from the untrapped `write`. It cannot fail, so the emulator reports an illegal frame to the uplink.
And it returns before the emulator has seen the frame, so the emulator reads all waiting frames before it changes a
socket. A write to the broadcast manager must be able to fail, because python-can relies on its errno. Such a socket
therefore gets a descriptor from a small reserved range, in which the filter traps writes too.

The emulation is a convenience for testing. It is not a sandbox.
"""

_PREFIX = "emulated:"


def emulated_name(iface: str) -> str:
    """Return the NAME of an `iface` of the form emulated:NAME, or an empty string for any other `iface`."""
    if iface.startswith(_PREFIX):
        return iface.removeprefix(_PREFIX)
    return ""

"""This package turns a battery's frames back into readings, so that a DUT is tested against what it was sent.

Theory of operation
-------------------

The decoder is the inverse of a profile. It needs only the compiled profile and the frames, so the frames can come from
a running node, from a recording or from a gateway's second bus. It never guesses: a reading that cannot be recovered
with certainty is not *carried*, and a frame that leaves a carried reading open gives no value.

When the decoder is built, it works out what each signal says. `terms` first reduces the signal's expression to the
names that can change.

- `numbers` inverts an expression that is linear in one reading, such as `cell_v[3] * 1000`. A clamp or a constant
  branch is decoded as it stands, because the DUT sees the same: `charge_limit_a if ready else 0` sends a limit of 0.
- `truth_table` evaluates any other expression for every combination of its flags, and `flags` turns the table round.
  The result is the *meaning* of each raw value. An *alarm* is a raw value that only a fault can cause. Its *group* is
  the set of faults that can cause it, such as both faults of `fault.a or fault.b`.

A signal on one page, together with what it says about one reading, is a *source* of that reading.

    frame --router--> payload of a message --pages--> the latest payload of each page
                                                                |
    latest(name) <-- choice <-- a sample from each source <-- sources

`feed` does only the upper line. It finds the message, reassembles a transfer, finds the page, checks the checksum, and
keeps the bytes with their time. The bits are read only when `latest` asks, so a long recording is read quickly.

A reading can have several sources, and `choice` decides between their samples:

- A sample is *overdue* if another source has sent the reading more than a few periods later. It is then ignored.
- A number comes from the finest signal, unless that signal is saturated and another signal goes further, or a
  coarser signal in the same frame contradicts it.
- A fault is true if a raised alarm has the fault in its group, and no more specific signal rules the fault out. A
  general alarm, such as `faulted`, names no fault. It can rule faults out, but it makes none of them true.
- Any other flag, and the state, come from the newest frame.
"""

from bmsnode.protocols.decoder.choice import SentValue
from bmsnode.protocols.decoder.readings_decoder import Carrier, ReadingsDecoder, Span

__all__ = ["Carrier", "ReadingsDecoder", "SentValue", "Span"]

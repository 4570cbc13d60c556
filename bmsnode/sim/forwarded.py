"""Decodes what a gateway sends on its second bus, and keeps the readings as outputs of the device under test (DUT).

Decoding every reading after every frame would be slow. So the frames are only fed to the decoder, and the readings are
taken when somebody asks for them, or just before a frame replaces a different frame that has not been read.
"""

import can

from bmsnode.protocols.address import address_of, format_id
from bmsnode.protocols.decoder import ReadingsDecoder
from bmsnode.protocols.output_keys import OutputKeys
from bmsnode.sim.output_store import OutputHost, OutputStore
from bmsnode.sim.second_bus_spec import SecondBusSpec

_MAX_IDS_LISTED = 24


class ForwardedOutputs(OutputStore):
    """A store with one output for each reading that the second protocol carries.

    Attributes:
        decoder: The decoder of the second bus.
        absence: This is empty, unless a test case has ended because no frame of the protocol came.
    """

    def __init__(self, host: OutputHost, spec: SecondBusSpec, cells: int, sensors: int) -> None:
        self.spec = spec
        self.decoder = ReadingsDecoder(spec.protocol, spec.compiled_profile)
        self.absence = ""
        self._unread: dict[int, bytes] = {}
        self._foreign_addresses: set[int] = set()
        super().__init__(host, dict.fromkeys(self.decoder.carriers, OutputKeys()), cells, sensors)

    @property
    def has_frames(self) -> bool:
        """Whether the DUT has sent any frame of the protocol."""
        return self.decoder.last_frame_us is not None

    def receive(self, frame: can.Message) -> None:
        """Take a frame of the second bus. A frame that is not of the protocol is ignored."""
        address = address_of(frame)
        data = bytes(frame.data)
        if self._unread.get(address, data) != data:
            self.refresh()
        if self.decoder.feed(frame, self._host.now_us):
            self._unread[address] = data
        elif len(self._foreign_addresses) < _MAX_IDS_LISTED and not frame.is_error_frame:
            self._foreign_addresses.add(address)

    def refresh(self) -> None:
        """Record each reading that a frame has carried since the last call."""
        if not self._unread:
            return
        self._unread.clear()
        now_us = self._host.now_us
        for name, output in self.by_name.items():
            sent = self.decoder.latest(name, now_us)
            shown = output.latest
            if sent is None:
                if shown is not None:
                    self.withdraw(name, now_us)
            elif shown is None or sent.time_us > shown.time_us:
                self.record(name, sent.value, sent.time_us, sent.resolution)
            elif sent.value != shown.value:
                self.record(name, sent.value, now_us, sent.resolution)

    def describe_absence(self) -> str:
        """Say what has come instead of the protocol's frames, and which keys may be wrong."""
        spec = self.spec
        problem = f"The DUT has sent no frame of protocol {spec.protocol.name} on {spec.channel}."
        if self._foreign_addresses:
            ids = " ".join(map(format_id, sorted(self._foreign_addresses)))
            return f"{problem} It has sent these IDs there: {ids}. Check `protocol` under device.forwards."
        return (
            f"{problem} It has sent no other frame there either. Check `channel` under device.forwards. "
            "If the DUT waits for an inverter, list the inverter's frames there under `inverter_sends`."
        )

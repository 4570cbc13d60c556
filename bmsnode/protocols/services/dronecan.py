"""This service makes the battery a DroneCAN node with a fixed node ID.

The node broadcasts NodeStatus, BatteryInfo and BatteryInfoAux, and answers GetNodeInfo. A DBC can describe only fields
of a fixed length, so the profile encodes those fields, and this module adds the arrays whose length varies. The module
also computes the statistics that the profile's expressions need.
"""

import struct
from collections import Counter, deque
from dataclasses import replace
from functools import partial

from cantools.database import Signal
from cantools.database.conversion import IdentityConversion

from bmsnode.expression import Expression
from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.engine.wire import WireMessage
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.keys import DronecanSettings
from bmsnode.protocols.services.transport_service import TransportService, serial_number
from bmsnode.protocols.transports import dronecan
from bmsnode.protocols.transports.dronecan import ServiceRequest
from bmsnode.protocols.transports.reassembly import DronecanReassembler
from bmsnode.ticks import SECOND_US, TICK_US

_DATA_TYPE_SIGNATURES = {
    "NodeStatus": 0x0F0868D0C1A7C6F1,
    "BatteryInfo": 0x249C26548A711966,
    "BatteryInfoAux": 0x7D7F49FC75484882,
    "GetNodeInfo": 0xEE468A8121C46A9E,
}
_GET_NODE_INFO_TYPE_ID = 1
_ANONYMOUS_NODE_ID = 0
_MODEL_NAME_OFFSET = 23  # The model name starts at this byte of BatteryInfo.
_CELL_VOLTAGES_OFFSET = 7  # The cell voltages start at this byte of BatteryInfoAux.
_FLOAT16_MAX = 65504.0
_FLOAT16_BYTES = 2
_MEAN_POWER_TICKS = 10 * SECOND_US // TICK_US

REQUIREMENTS = ServiceRequirements(
    variables=("serial_number", "mean_power_w", "peak_discharge_a", "over_discharges"),
    constants=("node_id", "battery_id"),
    sends=("NodeStatus", "GetNodeInfo"),
    has_transport=True,
    only=tuple(_DATA_TYPE_SIGNATURES),
)


def attach(host: Host, _: bool, settings: DronecanSettings) -> list[Service]:
    """Create the DroneCAN service of a node."""
    return [DronecanNode(host, settings)]


def describe_wire(messages: list[WireMessage], profile: CompiledProfile) -> list[WireMessage]:
    """Add the transfers and the array of cell voltages to the description of the profile's messages."""
    described = []
    for message in messages:
        mask = dronecan.MASK_WITHOUT_PRIORITY
        if message.name == "GetNodeInfo":
            mask = dronecan.RESPONSE_MASK
        new_reassembler = partial(DronecanReassembler, _DATA_TYPE_SIGNATURES[message.name])
        framed = replace(message, mask=mask, new_reassembler=new_reassembler)
        if message.name == "GetNodeInfo":
            framed = replace(framed, pages=())  # The payload has other fields before those of the DBC.
        elif message.name == "BatteryInfoAux":
            framed = _with_cell_voltages(framed, profile.scope.pack.cells)
        described.append(framed)
    return described


def _with_cell_voltages(message: WireMessage, cells: int) -> WireMessage:
    """Describe BatteryInfoAux as if its cell voltages followed the fields of the DBC, so that no field moves."""
    cell_voltages = {}
    for index in range(cells):
        first_bit = 8 * (message.length + index * _FLOAT16_BYTES)
        signal = Signal(
            f"Cell_{index + 1}", first_bit, 8 * _FLOAT16_BYTES, conversion=IdentityConversion(is_float=True)
        )
        cell_voltages[signal] = Expression(f"cell_v[{index + 1}]")
    pages = [page._replace(expressions={**page.expressions, **cell_voltages}) for page in message.pages]
    return replace(message, pages=pages, rearrange=partial(_move_cell_voltages_to_the_end, message.length))


def _move_cell_voltages_to_the_end(fixed_length: int, payload: bytes) -> bytes:
    """Convert a payload of BatteryInfoAux to the layout of `_with_cell_voltages`."""
    head = payload[:_CELL_VOLTAGES_OFFSET]
    array_start = _CELL_VOLTAGES_OFFSET + 1
    cell_count = int.from_bytes(payload[_CELL_VOLTAGES_OFFSET:array_start])
    array_end = array_start + cell_count * _FLOAT16_BYTES
    fixed_fields = head + payload[array_end:]
    if len(fixed_fields) != fixed_length:
        return head  # The payload was cut short, so its count of cells cannot be trusted.
    return fixed_fields + payload[array_start:array_end]


class DronecanNode(TransportService):
    """The service sends the profile's messages as DroneCAN transfers."""

    def __init__(self, host: Host, settings: DronecanSettings) -> None:
        super().__init__(host)
        self._settings = settings
        # The mask accepts the request at any priority and from any source.
        request = ServiceRequest(
            priority=0, service_type_id=_GET_NODE_INFO_TYPE_ID, destination=settings.node_id, source=0
        )
        request_address = request.can_id | EXTENDED
        self.listens = {request_address}
        self.masks = {request_address: dronecan.REQUEST_MASK}
        # A response goes back to the node that asked, with the transfer ID of the request.
        self._response_address = 0
        self._response_transfer_id = 0

    def start(self) -> None:
        self._clear_tx_queue()
        self._transfer_counts: Counter[str] = Counter()  # Each message has its own sequence of transfer IDs.
        self._recent_power_w: deque[float] = deque(maxlen=_MEAN_POWER_TICKS)
        self._was_over_discharged = False
        self._sent_cell_v = self.host.reported_readings.cell_v  # A frozen BatteryInfoAux repeats these voltages.
        self._variables["serial_number"] = serial_number(self.host, bits=32)

    def on_tick(self) -> None:
        """Update the mean power, the peak discharge current and the count of over-discharges."""
        readings = self.host.reported_readings
        variables = self._variables
        self._recent_power_w.append(readings.power_w)
        variables["mean_power_w"] = sum(self._recent_power_w) / len(self._recent_power_w)
        variables["peak_discharge_a"] = max(variables["peak_discharge_a"], -readings.current_a)

        is_over_discharged = readings.fault.cell_under_voltage or readings.fault.pack_under_voltage
        if is_over_discharged and not self._was_over_discharged:
            variables["over_discharges"] += 1
        self._was_over_discharged = is_over_discharged

    def receive(self, address: int, data: bytes) -> bool:
        """Answer a GetNodeInfo request, and return whether the request was accepted."""
        request = ServiceRequest.from_can_id(address)
        transfer_id = dronecan.empty_transfer_id(data)
        if transfer_id is None or request.source == _ANONYMOUS_NODE_ID:
            return False
        if not self._accepts_request():
            return False
        self._response_address = request.response_id | EXTENDED
        self._response_transfer_id = transfer_id
        self._tx_scheduler.send_now("GetNodeInfo")
        return True

    def _send_message(self, message: Outgoing, payload: bytes, page: int) -> None:
        name = message.name
        if name == "GetNodeInfo":
            address = self._response_address
            transfer_id = self._response_transfer_id
        else:
            address = message.address
            transfer_id = self._transfer_counts[name]

        def split(final_payload: bytes) -> list[bytes]:
            self._transfer_counts[name] += 1
            is_truncated = len(final_payload) != len(payload)
            if not is_truncated:
                final_payload = self._add_variable_fields(name, final_payload)
            return dronecan.frames(final_payload, _DATA_TYPE_SIGNATURES[name], transfer_id)

        self._enqueue(name, address, payload, page, split)

    def _add_variable_fields(self, name: str, fixed_fields: bytes) -> bytes:
        """Return a message's complete payload, given the fields that the DBC describes."""
        if name == "BatteryInfo":
            model_name = fixed_fields[_MODEL_NAME_OFFSET:].rstrip(b"\0")
            return fixed_fields[:_MODEL_NAME_OFFSET] + model_name

        if name == "BatteryInfoAux":
            self._variables["peak_discharge_a"] = 0.0  # Each message reports the peak since the message before.
            if self.host.transmitter.faults.get(name) != "freeze":
                self._sent_cell_v = self.host.reported_readings.cell_v
            cell_count = len(self._sent_cell_v)
            saturated_v = [max(-_FLOAT16_MAX, min(_FLOAT16_MAX, voltage_v)) for voltage_v in self._sent_cell_v]
            cell_voltages = struct.pack(f"<B{cell_count}e", cell_count, *saturated_v)  # `e` is float16.
            return fixed_fields[:_CELL_VOLTAGES_OFFSET] + cell_voltages + fixed_fields[_CELL_VOLTAGES_OFFSET:]

        if name == "GetNodeInfo":
            node_status = self._tx_scheduler.payload(self._tx_scheduler.sends["NodeStatus"]) or b""
            return node_status + fixed_fields + self._settings.node_name.encode()

        return fixed_fields

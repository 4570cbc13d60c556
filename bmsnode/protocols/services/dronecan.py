"""A DroneCAN node. The DBC has each payload's fixed fields; what varies in length is spliced in here."""

import struct
from collections import Counter, deque

from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.keys import DronecanSettings
from bmsnode.protocols.services.transport_service import TransportService, serial_number
from bmsnode.protocols.transports import dronecan
from bmsnode.protocols.transports.dronecan import ServiceRequest
from bmsnode.ticks import SECOND_US, TICK_US

_SIGNATURES = {
    "NodeStatus": 0x0F0868D0C1A7C6F1,
    "BatteryInfo": 0x249C26548A711966,
    "BatteryInfoAux": 0x7D7F49FC75484882,
    "GetNodeInfo": 0xEE468A8121C46A9E,
}
_GET_NODE_INFO = 1
_NAME_AT = 23  # in BatteryInfo
_CELLS_AT = 7  # in BatteryInfoAux
_MEAN_TICKS = 10 * SECOND_US // TICK_US

REQUIREMENTS = ServiceRequirements(
    variables=("serial_number", "mean_power_w", "peak_discharge_a", "over_discharges"),
    constants=("node_id", "battery_id"),
    sends=("NodeStatus", "GetNodeInfo"),
    carries=True,
    only=tuple(_SIGNATURES),
)


def attach(host: Host, _: bool, settings: DronecanSettings) -> list[Service]:
    return [DronecanNode(host, settings)]


class DronecanNode(TransportService):
    def __init__(self, host: Host, settings: DronecanSettings) -> None:
        super().__init__(host)
        self._settings = settings
        address = ServiceRequest(0, _GET_NODE_INFO, settings.node_id, 0).can_id | EXTENDED
        self.listens, self.masks = {address}, {address: dronecan.REQUEST_MASK}
        self._answering = (0, 0)  # the response's address and transfer ID

    def start(self) -> None:
        self._drop_waiting()
        self._transfers: Counter[str] = Counter()
        self._powers_w: deque[float] = deque(maxlen=_MEAN_TICKS)
        self._was_empty, self._cell_v = False, self.host.firmware.readings.cell_v
        self._variables["serial_number"] = serial_number(self.host, 32)

    def on_tick(self) -> None:
        readings, variables = self.host.firmware.readings, self._variables
        self._powers_w.append(readings.power_w)
        variables["mean_power_w"] = sum(self._powers_w) / len(self._powers_w)
        variables["peak_discharge_a"] = max(variables["peak_discharge_a"], -readings.current_a)
        is_empty = readings.fault.cell_under_voltage or readings.fault.pack_under_voltage
        variables["over_discharges"] += is_empty and not self._was_empty
        self._was_empty = is_empty

    def receive(self, address: int, data: bytes) -> bool:
        request, transfer_id = ServiceRequest.of(address), dronecan.empty_transfer_id(data)
        if transfer_id is None or not request.source or not self._can_answer():
            return False
        self._answering = request.response_id | EXTENDED, transfer_id
        self._tx_scheduler.send_now("GetNodeInfo")
        return True

    def _carry(self, message: Outgoing, payload: bytes, page: int) -> None:
        name, whole = message.name, len(payload)
        address, transfer_id = self._answering if name == "GetNodeInfo" else (message.address, self._transfers[name])

        def split(fixed: bytes) -> list[bytes]:
            self._transfers[name] += 1
            completed = self._completed(name, fixed) if len(fixed) == whole else fixed
            return dronecan.frames(completed, _SIGNATURES[name], transfer_id)

        self._send(name, address, payload, page, split)

    def _completed(self, name: str, fixed: bytes) -> bytes:
        if name == "BatteryInfo":
            return fixed[:_NAME_AT] + fixed[_NAME_AT:].rstrip(b"\0")
        if name == "BatteryInfoAux":
            self._variables["peak_discharge_a"] = 0.0
            if self.host.transmitter.faults.get(name) != "freeze":
                self._cell_v = self.host.firmware.readings.cell_v
            cells = struct.pack(f"<B{len(self._cell_v)}e", len(self._cell_v), *self._cell_v)
            return fixed[:_CELLS_AT] + cells + fixed[_CELLS_AT:]
        if name == "GetNodeInfo":
            status = self._tx_scheduler.payload(self._tx_scheduler.sends["NodeStatus"]) or b""
            return status + fixed + self._settings.node_name.encode()
        return fixed

"""Refuses, before the first test case, the outputs that cannot be read in the chosen way."""

import re
from collections.abc import Iterator, Sequence
from importlib import import_module

from bmsnode.errors import InputError
from bmsnode.extras import needs_extra
from bmsnode.protocols.output_keys import POLLED_SOURCES, MqttKeys
from bmsnode.sim.network import Network
from bmsnode.sim.output_names import is_free
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.outputs.reader import HEADER, PRINTED, source_of, sources_of

PORT_PLACEHOLDER = "{mqtt_port}"


def broker_keys(network: Network, command: Sequence[str]) -> MqttKeys | None:
    """Return `device.mqtt` if an attempt needs a broker, or else None."""
    keys = network.nodes[0].config.device.mqtt
    has_topics = any(source.kind == "mqtt" for source in sources_of(network))
    if has_topics or keys.port or any(PORT_PLACEHOLDER in word for word in command):
        return keys
    return None


def check_real_time(network: Network, command: Sequence[str], *, has_other_jobs: bool) -> None:
    """Raise InputError if a source is not installed, or needs a command, or would be shared by several jobs."""
    for place, kind in _kinds_of_source(network):
        if kind == PRINTED and not command:
            raise InputError(f"{place}: only a program that `test` starts can be read; give a COMMAND after --")
        if kind in POLLED_SOURCES and has_other_jobs:
            raise InputError(f"{place}: with `{kind}`, all jobs would ask the same DUT; leave out --jobs")
        if kind == "mqtt":
            _require_paho()

    keys = broker_keys(network, command)
    if keys is None:
        return
    if any(node.config.device.mqtt != keys for node in network.nodes):
        raise InputError("device.mqtt: a test has one broker; give all nodes the same keys")
    is_fixed = bool(keys.host or keys.port)
    if is_fixed and has_other_jobs:
        raise InputError("--jobs needs a broker for each job, but device.mqtt names one; leave out one of the two")
    if not is_fixed and not command:
        raise InputError("without a COMMAND, the DUT cannot learn the broker's port; set device.mqtt.port or .host")
    if not keys.host:
        from bmsnode.testrunner.outputs.broker import find_mosquitto

        find_mosquitto()


def check_virtual_time(network: Network, command: Sequence[str]) -> None:
    """Raise InputError if the DUT's outputs need anything that runs in real time."""
    remedy = "leave out --virtual-time, and use --speed to save time"
    for place, kind in _kinds_of_source(network):
        if kind not in (PRINTED, HEADER):
            raise InputError(f"{place}: `{kind}` works only in real time; print the value, or {remedy}")
    if broker_keys(network, command):
        raise InputError(f"an MQTT broker works only in real time; {remedy}")


def unused_output_warnings(cases: Sequence[PreparedCase]) -> Iterator[str]:
    """Yield a warning for each output with a free name that nothing uses, since it may be meant as a reading."""
    free_names: dict[str, None] = {}
    used_names = set()
    for case in cases:
        for node in case.network.nodes:
            free_names |= dict.fromkeys(filter(is_free, node.outputs.names))
            used_names |= {name for rule in node.input_rules for name in rule.output_names}
    if not free_names:
        return
    for case in cases:
        for expectation in case.executor.results():
            used_names |= set(re.findall(r"\boutput(?:_age_s)?\.(\w+)", expectation.text))
    for name in free_names:
        if name not in used_names:
            yield f"device.outputs.{name} is not tested: it is no reading, and no expectation or `device.set` uses it"


def _kinds_of_source(network: Network) -> Iterator[tuple[str, str]]:
    """Yield each output's place in the configuration, with the kind of its source."""
    for node in network.nodes:
        for name, output in node.outputs.by_name.items():
            yield f"device.outputs.{output.entry}", source_of(node, name).kind


def _require_paho() -> None:
    try:
        import_module("bmsnode.testrunner.outputs.mqtt")
    except ImportError as error:
        raise needs_extra("mqtt", error) from None

"""Subscribes to the DUT's MQTT topics. This module needs the extra `mqtt`."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.matcher import MQTTMatcher
from paho.mqtt.reasoncodes import ReasonCode

from bmsnode.errors import InputError

_SUBSCRIBE_S = 10.0
# With the longest keep-alive time, the client never needs to send a ping.
_KEEPALIVE_S = 65535


class MqttMessage(NamedTuple):
    """One message, with those of the outputs' topics that match it."""

    topic: str
    payload: bytes
    matching_topics: list[str]
    is_retained: bool  # The message was published before the subscription began.


class MqttSubscription:
    """One client of a broker, which runs on the event loop."""

    def __init__(
        self, topics: Sequence[str], on_message: Callable[[MqttMessage], None], on_error: Callable[[InputError], None]
    ) -> None:
        self._topics = topics
        self._on_message = on_message
        self._on_error = on_error
        self._broker_name = ""
        self._matcher: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        for topic in topics:
            self._matcher[topic] = topic
        self._loop = asyncio.get_running_loop()
        self._refusal: asyncio.Future[str] = self._loop.create_future()  # An empty text means success.
        self._descriptor: int | None = None
        self._client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = self._on_subscribe
        self._client.on_message = self._on_publish
        self._client.on_socket_close = lambda *_: self._stop_reading()

    @asynccontextmanager
    async def running(self, host: str, port: int, *, is_private: bool) -> AsyncIterator[None]:
        """Stay subscribed for the length of an `async with` block. Raise InputError if the broker refuses."""
        self._broker_name = f"the MQTT broker at {host}:{port}"
        # The neighbours of a topic help to explain a mistake in it. A shared broker may carry much else.
        filters = ["#"]
        if not is_private:
            filters = sorted({_with_neighbours(topic) for topic in self._topics})
        try:
            await self._subscribe(host, port, filters)
            yield
        finally:
            self._stop_reading()
            self._client.disconnect()

    async def _subscribe(self, host: str, port: int, filters: list[str]) -> None:
        try:
            await asyncio.to_thread(self._client.connect, host, port, _KEEPALIVE_S)
            connection = self._client.socket()
            assert connection
            self._descriptor = connection.fileno()
            self._loop.add_reader(self._descriptor, self._read)
            self._client.subscribe([(topic_filter, 0) for topic_filter in filters])
            refusal = await asyncio.wait_for(self._refusal, _SUBSCRIBE_S)
        except (OSError, ValueError) as error:
            refusal = str(error) or "it does not answer"
        if refusal:
            raise InputError(
                f"cannot subscribe to {self._broker_name}: {refusal}; "
                "device.mqtt must name a running broker that needs no password"
            )

    def _read(self) -> None:
        if not self._client.loop_read():
            return
        self._stop_reading()
        if self._refusal.done():
            # The DUT must not be blamed for the messages that are lost from here on.
            self._on_error(InputError(f"{self._broker_name} has closed the connection; look at the broker's log"))
        self._settle("it has closed the connection")

    def _stop_reading(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._descriptor = None

    def _settle(self, refusal: str) -> None:
        if not self._refusal.done():
            self._refusal.set_result(refusal)

    def _on_connect(self, _client: Client, _data: object, _flags: object, reason: ReasonCode, _more: object) -> None:
        if reason.is_failure:
            self._settle(str(reason))

    def _on_subscribe(self, _client: Client, _data: object, _id: int, reasons: list[ReasonCode], _more: object) -> None:
        self._settle(", ".join(str(reason) for reason in reasons if reason.is_failure))

    def _on_publish(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        matching_topics = list(self._matcher.iter_match(message.topic))
        self._on_message(MqttMessage(message.topic, bytes(message.payload), matching_topics, bool(message.retain)))


def _with_neighbours(topic: str) -> str:
    """Return a filter for all the topics that begin with the same level as this topic."""
    first_level, _, _ = topic.partition("/")
    if first_level == "#":
        return topic
    return f"{first_level}/#"

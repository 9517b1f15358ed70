"""One connection to the broker. The only module that touches aiomqtt and paho."""

import asyncio
import logging
import math
import socket
import struct
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from busmgr.errors import BusmgrError
from busmgr.service.config import MqttConfig
from busmgr.service.mqtt.credentials import Credentials
from busmgr.service.worker import Worker

T = TypeVar("T")

LinkError = aiomqtt.MqttError
LARGEST_PACKET = 256 * 2**10

_PATIENCE = 10.0
_KEEPALIVE = 10
# Below what brokers accept at once, and few enough that a tap never queues behind many.
_IN_FLIGHT = 10
_SOCKET_OPTIONS: list[Any] = [
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # Left to itself, the kernel would deliver an old tap when a broken network mends.
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 2000),
    (socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)),
]
# Its failures come back as exceptions too, and are logged once, with the cure.
_UNHEARD = logging.Logger("aiomqtt", logging.CRITICAL + 1)


class RefusedError(BusmgrError):
    """The broker is there, but will not take this topic."""


class Link(aiomqtt.Client):
    """aiomqtt's client, used for one connection only, so that nothing is resent on the next.

    The original hides a broker's refusals, flushes what is queued before it closes, can swallow
    a cancellation, and connects on a thread that the exit has to wait for.
    """

    def __init__(
        self, config: MqttConfig, credentials: Credentials, client_id: str, will: tuple[str, str]
    ) -> None:
        super().__init__(
            *config.address,
            username=config.username,
            password=credentials.password,
            tls_context=credentials.tls,
            identifier=client_id,
            protocol=aiomqtt.ProtocolVersion.V5,
            clean_start=True,  # and no session expiry, so the broker saves no command for later
            will=aiomqtt.Will(*will, qos=1, retain=True),
            keepalive=_KEEPALIVE,
            max_inflight_messages=_IN_FLIGHT,
            properties=_properties(PacketTypes.CONNECT, MaximumPacketSize=LARGEST_PACKET),
            logger=_UNHEARD,
        )
        self.on_message: Callable[[str, bytes, bool], None] = lambda *_: None
        """Takes the topic, the payload, and whether it is retained."""
        self.proved_at = -math.inf
        """Whatever arrives now left the broker after this time."""
        self._receipts: dict[int, asyncio.Future[ReasonCode]] = {}
        self._dialled = False

    async def open(self, worker: Worker) -> None:
        """Connect. Whatever comes of it, `abort` must follow."""
        self.proved_at = self._loop.time()
        self._dialling = worker.submit(self._client_connect)
        try:
            await asyncio.wrap_future(self._dialling)
        except (OSError, ValueError) as error:
            raise LinkError(str(error) or "timed out") from None
        self._dialled = True
        for option in _SOCKET_OPTIONS:
            self._set_option(*option)
        await self._wait_for(self._connected, None)

    async def close(self) -> None:
        self._client.disconnect()
        await self._wait_for(asyncio.shield(self._disconnected), None)

    def abort(self) -> None:
        """Drop the connection, and everything that has not been sent."""
        if self._dialled:
            self._client._sock_close()
        else:  # the thread may yet connect, and must then leave the loop alone
            client = self._client
            client.on_socket_open = client.on_socket_close = None
            client.on_socket_register_write = client.on_socket_unregister_write = _ignore
            self._dialling.add_done_callback(lambda _: client._sock_close())
        for outcome in self._connected, self._disconnected:
            if not outcome.cancel() and not outcome.cancelled():
                outcome.exception()  # or asyncio would report that nobody looked

    async def wait_lost(self) -> None:
        """Raise `LinkError` when the connection ends."""
        with suppress(Exception):
            await asyncio.shield(self._disconnected)
        raise LinkError("the connection was lost")

    async def ping(self) -> None:
        """Wait for the broker to answer. Its own pings cannot be awaited, but this no-op can."""
        sent_at = self._loop.time()
        await self.unsubscribe("busmgr/ping")
        self._acknowledge_now()
        self.proved_at = max(self.proved_at, sent_at)

    async def listen(self, topic: str) -> None:
        # Without this option, only a message retained before we subscribed would say so.
        (verdict,) = await self.subscribe(topic, options=SubscribeOptions(retainAsPublished=True))
        if isinstance(verdict, ReasonCode) and verdict.is_failure:
            raise RefusedError(f"{topic}: {verdict}")

    def send(self, topic: str, payload: str, *, expiry: int | None = None) -> None:
        """Publish at most once, ahead of whatever `deliver` has waiting."""
        options = _properties(PacketTypes.PUBLISH, MessageExpiryInterval=expiry) if expiry else None
        self._client.publish(topic, payload, properties=options)

    async def deliver(self, messages: Iterable[tuple[str, str]], *, retain: bool = False) -> None:
        """Publish in order, and return when the broker has taken them all."""
        receipts = []
        for topic, payload in messages:
            number = self._client.publish(topic, payload, qos=1, retain=retain).mid
            self._receipts[number] = receipt = self._loop.create_future()
            receipts.append((topic, receipt))
        verdicts = [(topic, await self._wait_for(receipt, None)) for topic, receipt in receipts]
        for topic, verdict in verdicts:
            if verdict.is_failure:
                raise RefusedError(f"{topic}: {verdict}")

    def _set_option(self, level: int, option: int, value: int | bytes) -> None:
        if isinstance(connection := self._client.socket(), socket.socket):
            connection.setsockopt(level, option, value)

    def _acknowledge_now(self) -> None:
        """Or Nagle's algorithm in the broker holds its next answer, and so a tap, for 40 ms."""
        self._set_option(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        try:
            async with asyncio.timeout(_PATIENCE):
                return await fut
        except TimeoutError:
            raise LinkError(f"no answer in {_PATIENCE:.0f} s") from None

    def _on_disconnect(self, *details: Any) -> None:
        if not self._connected.done():
            self._connected.set_exception(LinkError("the broker hung up before it answered"))
        elif not self._connected.cancelled():
            super()._on_disconnect(*details)

    def _on_publish(self, _: Any, __: Any, mid: int, verdict: ReasonCode, *___: Any) -> None:
        self._acknowledge_now()
        if (receipt := self._receipts.pop(mid, None)) and not receipt.done():
            receipt.set_result(verdict)

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self.on_message(message.topic, bytes(message.payload), message.retain)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            # By now the socket may be closed, and its number may belong to a serial port.
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)


def _ignore(*_: object) -> None:
    pass


def _properties(packet: int, **values: int) -> Properties:
    properties = Properties(packet)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties

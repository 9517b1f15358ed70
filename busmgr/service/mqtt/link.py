"""One connection to the broker. The only module that touches aiomqtt and paho."""

import asyncio
import logging
import math
import socket
import ssl
import struct
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, Self, TypeVar

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from busmgr.errors import BusmgrError
from busmgr.service.config import MqttConfig
from busmgr.service.mqtt.credentials import Credentials
from busmgr.service.mqtt.echoes import Echoes
from busmgr.service.worker import Worker

T = TypeVar("T")

LinkError = aiomqtt.MqttError
LARGEST_PACKET = 256 * 2**10

_PATIENCE = 10.0
_KEEPALIVE = 10
# Few enough that a tap never queues behind many.
_IN_FLIGHT = 10
_SOCKET_OPTIONS: list[Any] = [
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # Left to itself, the kernel would deliver an old tap when a broken network mends.
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 2000),
    (socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)),
]
# Its failures come back as exceptions too, and are logged once, with the cure.
_UNHEARD = logging.Logger("aiomqtt", logging.CRITICAL + 1)
_UNSUPPORTED_VERSION = 0x84
_SESSION_TAKEN_OVER = 0x8E
# OpenSSL's codes for what only X509_V_FLAG_X509_STRICT refuses.
_STRICT_CHECKS = range(78, 95)
_REMAKE_CERTIFICATES = (
    "Python 3.13 and later hold certificates to RFC 5280: the authority's needs critical "
    "basicConstraints, keyUsage with keyCertSign, and a subjectKeyIdentifier, and the broker's an "
    "authorityKeyIdentifier. Make them again as docs/mqtt.md shows"
)


class BrokerError(LinkError):
    """The connection failed, and the broker or its certificate says why."""

    def __init__(self, reason: str, cure: str | None = None) -> None:
        super().__init__(reason)
        self.cure = cure


class VersionError(BrokerError):
    """The broker does not speak this version of MQTT."""


class RefusedError(BusmgrError):
    """The broker is there, but will not take this topic or this message."""

    def __init__(self, reason: str, cure: str = "check its ACL") -> None:
        super().__init__(reason)
        self.cure = cure


class Link(aiomqtt.Client):
    """aiomqtt's client, used for one connection only, so that nothing is resent on the next.

    The original hides a broker's refusals and limits, flushes what is queued before it closes,
    can swallow a cancellation, and connects on a thread that the exit has to wait for.
    """

    def __init__(
        self,
        config: MqttConfig,
        credentials: Credentials,
        client_id: str,
        will: tuple[str, str],
        protocol: str,
    ) -> None:
        self.protocol = protocol
        self.is_v5 = protocol == "5"
        # Both have the broker keep no session, so that it saves no command for later.
        version: dict[str, Any] = {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": True}
        if self.is_v5:
            limit = _properties(PacketTypes.CONNECT, MaximumPacketSize=LARGEST_PACKET)
            version = {
                "protocol": aiomqtt.ProtocolVersion.V5,
                "clean_start": True,
                "properties": limit,
            }
        super().__init__(
            *config.address,
            username=config.username,
            password=credentials.password,
            tls_context=credentials.tls,
            identifier=client_id,
            will=aiomqtt.Will(*will, qos=1, retain=True),
            keepalive=_KEEPALIVE,
            max_inflight_messages=_IN_FLIGHT,
            logger=_UNHEARD,
            **version,
        )
        self.on_message: Callable[[str, bytes, bool], None] = lambda *_: None
        """Takes the topic, the payload, and whether it is retained."""
        self.proved_at = -math.inf
        """Whatever arrives now left the broker after this time."""
        self._receipts: dict[int, asyncio.Future[ReasonCode]] = {}
        self.echoes = Echoes()
        self._largest_packet = math.inf
        self._end: BrokerError | None = None
        self._dialled = False

    @classmethod
    async def open(cls, worker: Worker, *settings: Any) -> Self:
        """Connect, given the constructor's arguments. `abort` must follow."""
        link = cls(*settings)
        try:
            await link._dial(worker)
        except BaseException:
            link.abort()
            raise
        return link

    async def close(self) -> None:
        """Leave in good order, so that the last will is not published."""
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
        raise self._end or LinkError("the connection was lost")

    async def ping(self) -> None:
        """Wait for the broker to answer. Its own pings cannot be awaited, but this no-op can."""
        sent_at = self._loop.time()
        await self._ask(self.unsubscribe("busmgr/ping"))
        self._acknowledge_now()
        self.proved_at = max(self.proved_at, sent_at)

    async def listen(self, *topics: str) -> None:
        """Subscribe at QoS 0. Raises `RefusedError` for the first that the broker refuses."""
        # Without this option, only a message retained before we subscribed would say so.
        options = SubscribeOptions(retainAsPublished=True) if self.is_v5 else 0
        filters: list[Any] = [(topic, options) for topic in topics]
        for topic, verdict in zip(topics, await self._ask(self.subscribe(filters)), strict=False):
            if isinstance(verdict, ReasonCode) and verdict.is_failure:
                raise RefusedError(f"{topic}: {verdict}")

    def too_large(self, topic: str, payload: str, extra: int = 2) -> RefusedError | None:
        """`extra` is the bytes of the packet's identifier and properties."""
        body = 2 + len(topic.encode()) + extra + 1 + len(payload.encode())
        if 1 + math.ceil(body.bit_length() / 7) + body <= self._largest_packet:
            return None
        problem = f"{topic}: too large for its Maximum Packet Size, {self._largest_packet} bytes"
        return RefusedError(problem, "raise that limit (max_packet_size in Mosquitto)")

    def send(self, topic: str, payload: str, *, expiry: int | None = None) -> RefusedError | None:
        """Publish at most once, ahead of whatever `deliver` has waiting, unless it is too large."""
        options = None
        if expiry and self.is_v5:
            options = _properties(PacketTypes.PUBLISH, MessageExpiryInterval=expiry)
        if not (refusal := self.too_large(topic, payload, 5 if options else 0)):
            # The numbers wrap, and paho reports this one's sending as it does a receipt.
            while self._client._last_mid % 0xFFFF + 1 in self._receipts:
                self._client._mid_generate()
            self._client.publish(topic, payload, properties=options)
            self.echoes.expect(topic)
        return refusal

    async def deliver(
        self, messages: Iterable[tuple[str, str]], *, retain: bool = False
    ) -> list[RefusedError | None]:
        """Publish in order, and return when the broker has taken or refused each."""
        outcomes = [(topic, self._publish(topic, payload, retain)) for topic, payload in messages]
        refusals: list[RefusedError | None] = []
        for topic, outcome in outcomes:
            if isinstance(outcome, RefusedError):
                refusals.append(outcome)
            else:
                verdict = await self._wait_for(outcome, None)
                refusals.append(RefusedError(f"{topic}: {verdict}") if verdict.is_failure else None)
        return refusals

    def _publish(
        self, topic: str, payload: str, retain: bool
    ) -> asyncio.Future[ReasonCode] | RefusedError:
        if refusal := self.too_large(topic, payload):
            return refusal
        number = self._client.publish(topic, payload, qos=1, retain=retain).mid
        self._receipts[number] = receipt = self._loop.create_future()
        return receipt

    async def _dial(self, worker: Worker) -> None:
        self.proved_at = self._loop.time()
        self._dialling = worker.submit(self._client_connect)
        try:
            await asyncio.wrap_future(self._dialling)
        except (OSError, ValueError) as error:
            strict = isinstance(error, ssl.SSLCertVerificationError) and (
                error.verify_code in _STRICT_CHECKS
            )
            cure = _REMAKE_CERTIFICATES if strict else None
            raise BrokerError(str(error) or "timed out", cure) from None
        self._dialled = True
        for option in _SOCKET_OPTIONS:
            self._set_option(*option)
        await self._wait_for(self._connected, None)

    async def _ask(self, request: Awaitable[T]) -> T:
        """A request that the end of the connection cuts short fails with the reason for that."""
        try:
            return await request
        except LinkError as error:
            raise self._end or error from None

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

    def _on_connect(
        self, _: Any, __: Any, ___: Any, verdict: ReasonCode, limits: Any = None
    ) -> None:
        if verdict.value == _UNSUPPORTED_VERSION and not self._connected.done():
            problem = f"the broker does not speak MQTT {self.protocol}"
            self._connected.set_exception(VersionError(problem, "change mqtt.protocol"))
        self._largest_packet = getattr(limits, "MaximumPacketSize", math.inf)
        most = getattr(limits, "ReceiveMaximum", _IN_FLIGHT)
        self._client._max_inflight_messages = min(most, _IN_FLIGHT)  # its setter is for earlier
        super()._on_connect(_, __, ___, verdict, limits)

    def _on_disconnect(
        self, _: Any, __: Any, flags: Any, reason: ReasonCode, details: Any = None
    ) -> None:
        if flags.is_disconnect_packet_from_server:
            text = ": ".join(filter(None, (str(reason), getattr(details, "ReasonString", ""))))
            taken = reason.value == _SESSION_TAKEN_OVER
            cure = "give each client its own client_id" if taken else "see the broker's log"
            self._end = BrokerError(f"the broker disconnected: {text}", cure)
        if not self._connected.done():
            self._connected.set_exception(LinkError("the broker hung up before it answered"))
        elif not self._connected.cancelled():
            super()._on_disconnect(_, __, flags, reason, details)

    def _on_publish(self, _: Any, __: Any, mid: int, verdict: ReasonCode, *___: Any) -> None:
        self._acknowledge_now()
        if (receipt := self._receipts.pop(mid, None)) and not receipt.done():
            receipt.set_result(verdict)

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        if not message.retain:
            self.echoes.hear(message.topic)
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

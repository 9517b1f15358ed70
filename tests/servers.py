"""Real servers on loopback, which a test starts and stops: Mosquitto and ser2net."""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import aiomqtt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support import until

HOST = "127.0.0.1"


def installed(program, package=None):
    """Its path. Without it the test is skipped, except under CI, where that would hide a fault."""
    if not (path := shutil.which(program, path=f"{os.environ.get('PATH', '')}:/usr/sbin")):
        give_up = pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip
        give_up(f"{program} is not installed (Debian: apt-get install {package or program})")
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


class Server:
    """Can be killed and started again on the same port. `async with` kills it at the end."""

    def __init__(self, port, *command):
        self.port, self.command, self.process = port, command, None

    async def __aenter__(self):
        return self

    async def __aexit__(self, *exc_info):
        self.kill()

    async def start(self):
        self.process = subprocess.Popen(self.command)
        await until(self._listening)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def _listening(self):
        assert self.process.poll() is None, f"{self.command[0]} ended"
        with suppress(ConnectionError), socket.create_connection((HOST, self.port)):
            return True
        return False


DEBIAN_BANNER = r"\r\nser2net port \p device \d [\B] (Debian GNU/Linux)\r\n\r\n"


def ser2net(folder, device, baudrate, *, mode="raw", banner=None, kick=True):
    """`mode` is "raw", "telnet" or "rfc2217". Without `kick`, a second client is turned away."""
    port, path = free_port(), folder / "ser2net.yaml"
    layer = {"raw": "", "telnet": "telnet,", "rfc2217": "telnet(rfc2217),"}[mode]
    path.write_text(
        "connection: &line\n"
        f"  accepter: {layer}tcp(nodelay),{HOST},{port}\n"
        f"  connector: serialdev,{device},{baudrate}n81,local\n"
        f"  options:\n    kickolduser: {str(kick).lower()}\n    chardelay: false\n"
        + (f"    banner: {banner}\n" if banner else "")
    )
    return Server(port, installed("ser2net"), "-n", "-u", "-c", path)


class Mosquitto(Server):
    """`port` is open to all. `guarded_port` has whatever `start` is given."""

    def __init__(self, folder):
        self.path, self.guarded_port = folder / "mosquitto.conf", free_port()
        super().__init__(free_port(), installed("mosquitto"), "-c", self.path)

    async def start(self, *guards):
        settings = [
            f"user {getpass.getuser()}",
            "per_listener_settings true",
            "max_queued_messages 100000",
            *([f"listener {self.guarded_port} {HOST}", *guards] if guards else []),
            f"listener {self.port} {HOST}",
            "allow_anonymous true",
        ]
        self.path.write_text("\n".join(settings) + "\n")
        await super().start()

    @asynccontextmanager
    async def listener(self):
        client = aiomqtt.Client(
            HOST, self.port, identifier=uuid4().hex, protocol=aiomqtt.ProtocolVersion.V5
        )
        async with client:
            await client.subscribe("#", qos=1)
            listener = Listener(client)
            collecting = asyncio.create_task(listener.collect())
            try:
                yield listener
            finally:
                collecting.cancel()
                await asyncio.gather(collecting, return_exceptions=True)

    async def retained(self):
        """What a new subscriber finds."""
        async with self.listener() as listener:
            await listener.catch_up()
        return {it.topic.value: it.payload.decode() for it in listener.messages if it.retain}


class Listener:
    """Another program on the broker, which hears every topic."""

    def __init__(self, client):
        self.publish, self.messages, self._client = client.publish, [], client

    async def collect(self):
        async for message in self._client.messages:
            self.messages.append(message)

    def texts(self, topic):
        return [it.payload.decode() for it in self.messages if it.topic.value == topic]

    def on(self, topic):
        return [json.loads(text) for text in self.texts(topic)]

    async def until_state(self, topic, text):
        await until(lambda: self.texts(topic)[-1:] == [text])

    async def until(self, topic, **fields):
        """The first record on a topic that has these fields."""
        seen = 0
        async with asyncio.timeout(60):
            while True:
                for message in self.messages[seen:]:
                    ours = message.topic.value == topic
                    if ours and (record := json.loads(message.payload)).items() >= fields.items():
                        return record
                seen = len(self.messages)
                await asyncio.sleep(0.005)

    async def catch_up(self):
        await self.publish("test/marker", marker := uuid4().hex, qos=1)
        await until(lambda: marker in self.texts("test/marker"))


def certificate(path, name, signer=None):
    """Write `path`.crt and `path`.key, and return a signer. With none given, it is an authority."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, issuer_key = signer or (subject, key)
    now, is_authority = datetime.now(UTC), signer is None
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), 1, now - timedelta(1), now + timedelta(1)
    )
    for extension, critical in [
        (x509.BasicConstraints(ca=is_authority, path_length=None), True),
        (x509.KeyUsage(True, False, False, False, False, is_authority, False, False, False), True),
        (x509.SubjectAlternativeName([x509.DNSName(name)]), False),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()), False),
    ]:
        builder = builder.add_extension(extension, critical)
    pem = serialization.Encoding.PEM
    path.with_suffix(".crt").write_bytes(
        builder.sign(issuer_key, hashes.SHA256()).public_bytes(pem)
    )
    path.with_suffix(".key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return subject, key

"""The tables for what `busmgr run` does beyond polling. Each may be left out."""

import ipaddress
import os
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from busmgr.service.config.tables import FilePath, Name, Table, Whole

_LONGEST_SOCKET_PATH = 107


def _socket_path(path: str) -> str:
    if len(os.fsencode(path)) > _LONGEST_SOCKET_PATH:
        raise ValueError(f"a socket's whole path has at most {_LONGEST_SOCKET_PATH} bytes; move it")
    return path


def _host(text: str) -> str:
    host = text.strip().removeprefix("[").removesuffix("]")
    if not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?", host):
        try:
            ipaddress.ip_address(host)
        except ValueError:
            # Not quoted, since a URL may hold a password.
            raise ValueError("must be a bare name or address, with no scheme or port") from None
    return host


Host = Annotated[str, AfterValidator(_host)]
TcpPort = Annotated[Whole, Field(ge=1, le=65535)]


class JournalConfig(Table):
    """An SQLite file that stores each event before it is reported."""

    path: FilePath
    keep_events: Annotated[Whole, Field(ge=100)] = 200_000
    """The most events to keep."""
    keep_days: Annotated[Whole, Field(ge=1, le=36_500)] | None = None
    """Also remove events older than this."""


class MqttConfig(Table):
    """An MQTT broker to publish to."""

    host: Host
    port: TcpPort | None = None
    """By default 1883, or 8883 with TLS."""
    site: Name
    """This controller's name in topics. Give each controller its own."""
    client_id: Name | None = None
    """By default a random one. Give each controller its own."""
    protocol: Annotated[Literal["auto", "5", "3.1.1"], BeforeValidator(str)] = "auto"
    """With "auto", 5 unless the broker answers that it has only 3.1.1."""
    username: Name | None = None
    password_file: FilePath | None = None
    """A file that holds the password."""
    password_env: Name | None = None
    """An environment variable that holds the password."""
    tls: bool | None = None
    """By default, on if `ca_file` or `cert_file` is given."""
    ca_file: FilePath | None = None
    """The authorities to trust, in place of the system's."""
    cert_file: FilePath | None = None
    """This controller's certificate."""
    key_file: FilePath | None = None
    """Its private key, unless that is in `cert_file`."""
    commands: bool = True
    """Take commands from the broker."""
    drive_outputs: dict[Name, list[Name]] = Field(default_factory=dict)
    """The outputs that commands from the broker may switch, such as { gate = ["strike"] }."""
    publish_keypad: bool = False
    """Publish what is typed on keypads, which may be PINs."""
    home_assistant: bool = False
    """Announce each reader to Home Assistant."""

    @property
    def uses_tls(self) -> bool:
        return bool(self.tls or self.ca_file or self.cert_file)

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.uses_tls else 1883)

    @model_validator(mode="after")
    def _check_credentials(self) -> Self:
        if self.password_file and self.password_env:
            raise ValueError("has both password_file and password_env; remove one")
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("has a password but no username; add one")
        if self.key_file and not self.cert_file:
            raise ValueError("has key_file but no cert_file; add it")
        if self.tls is False and self.uses_tls:
            raise ValueError("has certificates, but tls is false; remove one or the other")
        if self.drive_outputs and not self.commands:
            raise ValueError("has drive_outputs, but commands is false; remove one or the other")
        return self


class MetricsConfig(Table):
    """Where Prometheus finds the metrics."""

    host: Host = "127.0.0.1"
    """The address to listen on."""
    port: TcpPort = 9485


class ControlConfig(Table):
    """Where `status`, `send`, `watch` and `card` reach the daemon."""

    socket: Annotated[FilePath, AfterValidator(_socket_path)] = "/run/busmgr/control.sock"
    """A Unix socket, which only the daemon's user and group can open."""

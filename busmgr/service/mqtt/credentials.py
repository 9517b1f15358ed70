"""The password and certificates. No error quotes a value, which might be the password itself."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from busmgr.errors import ConfigError
from busmgr.service.config import MqttConfig
from busmgr.service.config.mistakes import Mistake
from busmgr.service.config.text import read_text

_LONGEST_PASSWORD = 65_535


@dataclass(frozen=True)
class Credentials:
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


class _Socket(ssl.SSLSocket):
    """paho leaves one whose handshake fails open, until it is collected as garbage."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def load_credentials(config: MqttConfig) -> Credentials:
    """Blocks on the disk. Raises `ConfigError`."""
    return Credentials(_password(config), _tls(config) if config.uses_tls else None)


def _password(config: MqttConfig) -> str | None:
    if config.password_env is not None:
        key, password = "password_env", os.environ.get(config.password_env, "")
    elif config.password_file is not None:
        try:
            key, password = "password_file", read_text(Path(config.password_file)).rstrip("\r\n")
        except Mistake as mistake:
            raise ConfigError(f"mqtt.password_file: {mistake}") from None
    else:
        return None
    if not password:
        raise ConfigError(f"mqtt.{key}: what it names is empty or not set; put the password there")
    if re.search(r"[\n\ud800-\udfff]", password) or len(password.encode()) > _LONGEST_PASSWORD:
        raise ConfigError(f"mqtt.{key}: what it names must be one line of text, the password")
    return password


def _tls(config: MqttConfig) -> ssl.SSLContext:
    place = "mqtt.ca_file: cannot load it"
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if config.cert_file is not None:
            place = "mqtt.cert_file: cannot load it with its key"
            # With no password given, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(config.cert_file, config.key_file, password="")
    except OSError as error:
        cure = "it must be a readable PEM file with no passphrase"
        raise ConfigError(f"{place} ({error.strerror}); {cure}") from None
    context.sslsocket_class = _Socket
    return context

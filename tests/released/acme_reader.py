"""acme_reader.py"""

from typing import NamedTuple, TypeVar

from busmgr import Card, NoCardError, Reader, Uid
from busmgr.readers import (
    BadFrameError,
    CardSteps,
    Colour,
    Command,
    FramedExchange,
    Repeat,
    Send,
    Step,
    VendorStatus,
    fields,
    xor,
)

T = TypeVar("T")


class Status(VendorStatus):
    NO_CARD = 1, "no card answered", NoCardError


VERSION = Command(
    name="Version",
    code=b"V",
    decode=fields.text,
    reply_size=16,
    device_time=0.02,
    repeat=Repeat.SAFE,
)
SCAN = Command(
    name="Scan", code=b"S", decode=Uid, reply_size=10, device_time=0.05, repeat=Repeat.FROM_START
)
LED = Command(
    name="Led",
    code=b"L",
    fields=(fields.choice("colour", {"off": 0, "red": 1, "green": 2}),),
    decode=fields.nothing,
    device_time=0.02,
    repeat=Repeat.SAFE,
)


class Frame(NamedTuple):
    address: int
    code: int
    data: bytes


class AcmeExchange(FramedExchange[Frame, T]):
    start_byte = b"\x7e"

    def __init__(self, command: Command[T], arguments: bytes, address: int) -> None:
        super().__init__(command, arguments)
        self.address = address

    def request(self) -> Send:
        command = self.operation
        body = bytes([self.address, *command.code, len(self.arguments), *self.arguments])
        return Send(bytes([0x7E, *body, xor(body)]), command.reply_size + 6, command.device_time)

    def parse(self, buffer: bytes) -> tuple[Frame, int] | None:
        if len(buffer) < 4 or len(buffer) < (size := buffer[3] + 5):
            return None
        if xor(buffer[1:size]):
            raise BadFrameError
        return Frame(buffer[1], buffer[2], buffer[4 : size - 1]), size

    def on_frame(self, frame: Frame) -> Step[T]:
        if frame[:2] != (self.address, self.operation.code[0] | 0x80) or not frame.data:
            return self.stray()
        if frame.data[0]:
            raise Status.error_for(frame.data[0])
        return self.decoded(frame.data[1:])


class AcmeSteps(CardSteps):
    def __init__(self, reader: "Acme") -> None:
        self.reader = reader

    async def scan(self) -> Card | None:
        return Card(await self.reader.scan())


class Acme(Reader):
    model = protocol = "acme"
    factory_baudrate = 9600
    baudrates = (9600, 115200)
    addresses = range(1, 128)

    async def version(self) -> str:
        return await self._call(VERSION)

    async def scan(self) -> Uid:
        return await self._call(SCAN)

    def _setup(self) -> None:
        self._steps = AcmeSteps(self)

    def _exchange(self, command: Command[T], arguments: bytes) -> AcmeExchange[T]:
        return AcmeExchange(command, arguments, self.address or 1)

    def _fence(self) -> AcmeExchange[str]:
        return self._exchange(VERSION, b"")

    async def _show(self, colour: Colour) -> None:
        await self._call(LED, colour)

    async def _probe(self) -> None:
        await self._run(VERSION)

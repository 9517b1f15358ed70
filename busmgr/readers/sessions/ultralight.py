"""Working with one Ultralight or NTAG, the same way on every model that can."""

from busmgr.readers import fields
from busmgr.readers.sessions.session import Session

PAGE_SIZE = 4

_page = fields.byte("page")


class UltralightSession(Session):
    """A tag on a held reader."""

    _name = "Ultralight session"

    async def read(self, page: int) -> bytes:
        """The four bytes of one page."""
        _page(page)
        async with self._turn():
            return (await self._repeatably(lambda: self._steps.read_pages(page)))[:PAGE_SIZE]

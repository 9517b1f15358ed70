"""Ultralight and NTAG geometry: pages of four bytes, with locks and settings at both ends."""

PAGE_SIZE = 4
LOCK_PAGE, ONE_TIME_PAGE, FIRST_USER_PAGE = 2, 3, 4

USER_PAGES_BY_SIZE = {
    16: range(4, 16),  # Ultralight
    20: range(4, 16),  # Ultralight EV1 with 48 bytes, NTAG210
    41: range(4, 36),  # Ultralight EV1 with 128 bytes, NTAG212
    42: range(4, 40),  # NTAG203
    45: range(4, 40),  # NTAG213
    48: range(4, 40),  # Ultralight C
    60: range(4, 40),  # Ultralight AES, NTAG 223 DNA
    76: range(4, 56),  # NTAG 224 DNA
    135: range(4, 130),  # NTAG215
    231: range(4, 226),  # NTAG216
}
"""By a chip's number of pages. What is user memory on one chip is so on every larger one."""


def uid_in(pages: bytes) -> bytes:
    """The UID that a tag's first two pages hold, without its check byte."""
    return pages[:3] + pages[4:8]


def page_role(page: int) -> str:
    """What a page outside user memory holds, in words."""
    if page < LOCK_PAGE:
        return "the UID"
    return {LOCK_PAGE: "lock bits", ONE_TIME_PAGE: "one-time bits"}.get(page, "locks or settings")

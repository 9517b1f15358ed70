"""Every simulated model and firmware quirk, for the suites that must hold on all of them."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import pytest

from busmgr import sim


@dataclass(frozen=True)
class Variant:
    name: str
    sim: Callable[..., sim.SimReader]
    """Makes the simulated reader; addressed models take an address."""
    has_buzzer: bool = True
    reads_long_uids: bool = True
    colours: tuple[str, ...] = ("red", "green", "off")


def _collect():
    for path in sorted(Path(__file__).parent.glob("readers/*/variants.py")):
        yield from import_module(f"tests.readers.{path.parent.name}.variants").variants(Variant)


VARIANTS = list(_collect())

each_variant = pytest.mark.parametrize("variant", VARIANTS, ids=lambda variant: variant.name)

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

    @property
    def names_sender(self):
        return not self.name.startswith("acg")

    @property
    def has_checksum(self):
        return self.sim().handle.model != "acg-dual-ascii"


def _collect():
    for path in sorted(Path(__file__).parent.glob("readers/*/variants.py")):
        yield from import_module(f"tests.readers.{path.parent.name}.variants").variants(Variant)


def each_of(variants):
    return pytest.mark.parametrize("variant", variants, ids=lambda variant: variant.name)


VARIANTS = list(_collect())
MODELS = list({variant.sim().handle.model: variant for variant in reversed(VARIANTS)}.values())
"""The first variant of each model, for tests that are too slow to run on them all."""

each_variant, each_model = each_of(VARIANTS), each_of(MODELS)

"""A short campaign, and proof that each of its checks can fail."""

import pytest

from tests.campaign.run import run
from tests.campaign.sabotage import SABOTAGES
from tests.campaign.weather import OSDP
from tests.models import MODELS, VARIANTS, each_of


@pytest.mark.parametrize("seed", range(4))
def test_a_random_site(seed):
    verdict = run(seed, seconds=60)
    assert not verdict.findings, str(verdict)


@each_of([*MODELS, *OSDP])
def test_a_site_of_one_model(variant):
    verdict = run(1, seconds=90, variants=[variant])
    assert not verdict.findings, str(verdict)
    assert verdict.totals["taps"] and verdict.totals["timeouts"]


@pytest.mark.timeout(600)
@pytest.mark.parametrize("name", SABOTAGES)
def test_the_campaign_catches(name, monkeypatch):
    apply, promise, focus, seconds, variant = SABOTAGES[name]
    apply(monkeypatch)
    variants = [each for each in VARIANTS if each.name == variant]
    verdicts = (run(seed, seconds, variants, focus) for seed in range(40))
    assert any(broken == promise for verdict in verdicts for broken, _ in verdict.findings)

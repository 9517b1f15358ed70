"""Prometheus metrics, read from the running counters at each scrape. Needs the `metrics` extra."""

import asyncio
import socket
import socketserver
import threading
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from busmgr._log import Log
from busmgr.bus import Counters
from busmgr.service.config import MetricsConfig
from busmgr.service.events import InputChanged, OutputChanged
from busmgr.service.status import DaemonParts
from busmgr.service.worker import Worker

_MOST_CLIENTS = 8
_CLIENT_PATIENCE = 10.0
_RETRY_EVERY = 5.0
_COUNTERS = {
    "exchanges": "Attempts put on the wire",
    "timeouts": "Attempts that got no valid reply",
    "byte_timeouts": "Frames that stopped half way",
    "retries": "Attempts that repeated a failed one",
    "refusals": "Answers that were refusals, such as no card",
    "bad_frames": "Frames that were damaged or did not fit the command",
    "stray_frames": "Replies to some other request",
    "noise_bytes": "Bytes that belonged to no frame",
    "busy_seconds": "Time on the line; its rate is the utilisation",
}


class SiteCollector(Collector):
    """Runs on a client's thread, so it copies each mapping that a reload may change."""

    def __init__(self, daemon: DaemonParts) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        """Every metric, as it is now."""
        site = self._daemon.site
        lines = {(bus.name,): bus for bus in list(site.lines.values())}
        readers = {(each.bus.name, each.name): each for each in list(site.readers.values())}
        by_line = {labels: bus.counters for labels, bus in lines.items()}
        by_reader = {labels: reader.counters for labels, reader in readers.items()}
        yield from _counters("line", ["line"], by_line)
        yield from _counters("reader", ["line", "reader"], by_reader)
        yield _latency(by_line)
        up = GaugeMetricFamily("busmgr_line_up", "Whether the port is open", labels=["line"])
        for line, bus in lines.items():
            up.add_metric(line, bus.is_up)
        online = GaugeMetricFamily(
            "busmgr_reader_online", "Whether it is answering", labels=["line", "reader"]
        )
        for labels, reader in readers.items():
            online.add_metric(labels, bool(reader.online and reader.bus.is_up))
        yield from (up, online, *self._contacts(list(readers)))
        for name, meaning, value in self._totals():
            family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            yield family(f"busmgr_{name}", meaning, value)

    def _contacts(self, readers: list[tuple[str, str]]) -> list[Metric]:
        inputs, outputs, tamper = families = [
            GaugeMetricFamily(f"busmgr_{kind}_active", meaning, labels=["line", "reader", *labels])
            for kind, meaning, labels in (
                ("input", "Whether an input is active", ["input", "name"]),
                ("output", "Whether an output is on", ["output", "name"]),
                ("tamper", "Whether the tamper switch has tripped", []),
            )
        ]
        for place in readers:
            for event in self._daemon.state.contacts(place[1]):
                if isinstance(event, InputChanged):
                    inputs.add_metric([*place, str(event.input), event.name or ""], event.active)
                elif isinstance(event, OutputChanged):
                    outputs.add_metric([*place, str(event.output), event.name], event.active)
                else:
                    tamper.add_metric(place, event.active)
        return [family for family in families if family.samples]

    def _totals(self) -> Iterator[tuple[str, str, float]]:
        daemon = self._daemon
        journal, bridge = daemon.journal, daemon.bridge
        yield "reload_ok", "Whether the latest reload worked", daemon.reload_ok
        if journal is not None:
            yield "journal_ok", "Whether events are being stored", journal.trouble is None
            yield "journal_unstored_events", "Events waiting for the disk", journal.unstored
            yield "journal_lost_events_total", "Events that were never stored", journal.lost
            backlog = journal.backlog if bridge else 0
            yield "journal_backlog_events", "Stored events waiting for the broker", backlog
            expired = journal.expired_unpublished
            yield "journal_expired_events_total", "Events removed while unpublished", expired
        if bridge is not None:
            yield "mqtt_connected", "Whether the broker is connected", bridge.connected
            yield "mqtt_queued_events", "Events in memory for the log topic", len(bridge.outbox)
            yield "mqtt_lost_events_total", "Events dropped from that queue", bridge.outbox.lost
            yield "mqtt_stale_taps_total", "Taps too old for the card topic", bridge.stale_taps


def _counters(scope: str, names: list[str], series: Mapping[Any, Counters]) -> Iterator[Metric]:
    for field, meaning in _COUNTERS.items():
        family = CounterMetricFamily(f"busmgr_{scope}_{field}", meaning, labels=names)
        for labels, counters in series.items():
            family.add_metric(labels, getattr(counters, field))
        yield family


def _latency(series: Mapping[Any, Counters]) -> Metric:
    family = HistogramMetricFamily(
        "busmgr_line_latency_seconds", "Time from a request to its answer", labels=["line"]
    )
    bounds = list(map(floatToGoString, Counters.LATENCY_BOUNDS))
    for labels, counters in series.items():
        buckets = list(zip(bounds, accumulate(counters.latency_counts), strict=True))
        family.add_metric(labels, buckets, counters.latency_seconds)
    return family


class _Server(socketserver.ThreadingTCPServer):
    """The library's own server has no limit on its threads, and prints to standard error."""

    allow_reuse_address = daemon_threads = True
    timeout = 0

    def __init__(self, config: MetricsConfig, registry: CollectorRegistry) -> None:
        self.address_family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
        self._room = threading.Semaphore(_MOST_CLIENTS)
        handler = type(
            "Handler", (MetricsHandler.factory(registry),), {"timeout": _CLIENT_PATIENCE}
        )
        super().__init__((config.host, config.port), handler)
        self.socket.setblocking(False)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that goes away is no news."""


async def serve_metrics(config: MetricsConfig, daemon: DaemonParts) -> None:
    """Serve until cancelled. An address that is taken is waited for, and stops nothing else."""
    registry = CollectorRegistry()
    registry.register(SiteCollector(daemon))
    ProcessCollector(registry=registry)
    log, loop = Log(host=config.host, port=config.port), asyncio.get_running_loop()
    server, reported = None, None
    with Worker("metrics") as worker:  # binding may look up a name
        while server is None:
            try:
                server = await worker.run(_Server, config, registry)
            except OSError as error:
                if error.errno != reported:
                    cure = "free the port, or change [metrics]"
                    log.error("cannot serve metrics", reason=error.strerror, cure=cure)
                reported = error.errno
                await asyncio.sleep(_RETRY_EVERY)
    with server:
        log.info("serving metrics")
        loop.add_reader(server, server.handle_request)
        try:
            await loop.create_future()
        finally:
            loop.remove_reader(server)

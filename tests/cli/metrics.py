"""Reading a running daemon's metrics."""

import asyncio
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families

from tests.servers import HOST


async def scrape(port):
    def fetch():
        with build_opener(ProxyHandler({})).open(f"http://{HOST}:{port}/metrics") as response:
            return response.read().decode()

    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(await asyncio.to_thread(fetch))
        for sample in family.samples
    }

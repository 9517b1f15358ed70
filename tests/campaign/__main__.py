"""`make soak`: seed after seed, on every core. Name seeds to replay them."""

import argparse
import itertools
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.campaign.run import run
from tests.campaign.sabotage import SABOTAGES


def verdicts(first_seed):
    batch = 8 * os.cpu_count()
    with ProcessPoolExecutor() as pool:
        for start in range(first_seed, sys.maxsize, batch):
            yield from pool.map(run, range(start, start + batch))


def exchanges_to_catch(name, most_exchanges):
    """In the campaign as it is, with nothing narrowed down. None if it is never caught."""
    sabotage, exchanges = SABOTAGES[name], 0
    with pytest.MonkeyPatch.context() as patch:
        sabotage.apply(patch)
        for verdict in map(run, itertools.count()):
            exchanges += verdict.totals["exchanges"]
            if any(broken == sabotage.promise for broken, _ in verdict.findings):
                return exchanges
            if exchanges >= most_exchanges:
                break
    return None


def try_each_sabotage(most_exchanges):
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(exchanges_to_catch, SABOTAGES, itertools.repeat(most_exchanges)))
    for name, exchanges in zip(SABOTAGES, results, strict=True):
        print(f"{f'{exchanges:,}' if exchanges else 'MISSED':>10} {name.replace('_', ' ')}")
    sys.exit(None in results)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.campaign", description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*")
    parser.add_argument("--exchanges", type=int, default=1_000_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--sabotage", action="store_true", help="see each fault caught")
    options = parser.parse_args()
    if options.sabotage:
        try_each_sabotage(options.exchanges)
    totals = Counter()
    for verdict in map(run, options.seeds) if options.seeds else verdicts(options.first_seed):
        totals.update(verdict.totals, seeds=1, failed_seeds=bool(verdict.findings) + 0)
        if verdict.findings:
            print(verdict, flush=True)
        if totals["exchanges"] >= options.exchanges:
            break
    for name, count in totals.most_common():
        print(f"{count:>10,} {name.replace('_', ' ')}")
    sys.exit(bool(totals["failed_seeds"]))


if __name__ == "__main__":
    main()

"""`make soak`: seed after seed, on every core. Name seeds to replay them."""

import argparse
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.campaign.run import run


def verdicts(first_seed):
    batch = 8 * os.cpu_count()
    with ProcessPoolExecutor() as pool:
        for start in range(first_seed, sys.maxsize, batch):
            yield from pool.map(run, range(start, start + batch))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.campaign", description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*")
    parser.add_argument("--exchanges", type=int, default=1_000_000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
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

"""Measure ILA and its peers, and write the tables to docs/benchmark_tables.md."""

import argparse
import importlib.util
from pathlib import Path

from examples.benchmarks import (
    accuracy,
    designs,
    forms,
    latent_fields,
    mixed_table,
    refit,
    speed,
    sweep,
    tall,
)
from examples.benchmarks.fits import peer_rows
from examples.benchmarks.page import PAGE, write_table
from examples.benchmarks.posteriors import NAMES
from examples.benchmarks.reference import reference_summary
from examples.benchmarks.runner import PRECISIONS, exit_on_bad_data, parser
from examples.benchmarks.samplers import PACKAGES, PEERS
from examples.benchmarks.store import Folders, Setting, Store

PARTS = {
    "speed": speed.tables,
    "mixed": mixed_table.tables,
    "designs": designs.tables,
    "accuracy": accuracy.tables,
    "refit": refit.tables,
    "sweep": sweep.tables,
    "forms": forms.tables,
    "latent_fields": latent_fields.tables,
    "tall": tall.tables,
}


def _arguments() -> argparse.Namespace:
    options = parser(__doc__, NAMES)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options.add_argument(
        "--precision",
        nargs="+",
        choices=PRECISIONS,
        default=PRECISIONS,
        help="of the accuracy table. The speed and mixed tables and the peers are in the first",
    )
    options.add_argument(
        "--peers",
        nargs="*",
        choices=PEERS,
        default=list(PEERS),
        help="those to run. It may be none",
    )
    options.add_argument(
        "--peers-alone",
        action="store_true",
        help="store the peers' fits of the posteriors, and neither run ILA nor write tables",
    )
    options.add_argument(
        "--store", type=Path, default=Path("output/measurements"), help="delete it to start afresh"
    )
    options.add_argument("--write", action="store_true", help="write the page despite --only")
    args = options.parse_args()
    if args.peers_alone or {"speed", "mixed"} & set(args.parts):
        for peer in args.peers:
            if peer in PACKAGES and importlib.util.find_spec(PACKAGES[peer]) is None:
                options.error(f"{peer} needs pip install '.[peers]'. Or leave it out of --peers.")
    return args


def main() -> None:
    args = _arguments()
    whole = set(args.only) == set(NAMES)
    setting = Setting(
        folders=Folders(data=args.data, cache=args.cache),
        names=args.only,
        seeds=args.seeds,
        figures=PAGE.parent / "figures" if whole else args.store,
        precisions=args.precision,
        peers=args.peers,
    )
    setting.figures.mkdir(parents=True, exist_ok=True)
    if args.peers_alone or {"speed", "mixed", "accuracy"} & set(args.parts):
        for name in args.only:
            reference_summary(name, *setting.folders)
    store = Store(args.store, args.per_core)
    if args.peers_alone:
        peer_rows(store, setting, args.peers)
        return
    for part in args.parts:
        for name, table in PARTS[part](store, setting).items():
            print(f"\n{table}\n", flush=True)
            if whole or args.write:
                write_table(name, table)


if __name__ == "__main__":
    exit_on_bad_data(main)

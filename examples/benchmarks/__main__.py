"""Measure what docs/performance.md reports, and rewrite its tables and plots."""

import importlib.util
import re
from pathlib import Path

from examples.benchmarks import accuracy, forms, latent_fields, refit, speed, sweep, tall
from examples.benchmarks.posteriors import NAMES
from examples.benchmarks.reference import reference_summary
from examples.benchmarks.runner import exit_on_bad_data, parser
from examples.benchmarks.samplers import PACKAGES
from examples.benchmarks.store import Folders, Setting, Store

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
PARTS = {
    module.__name__.rpartition(".")[2]: module.tables
    for module in (speed, accuracy, refit, sweep, forms, latent_fields, tall)
}


def with_table(page: str, name: str, table: str) -> str:
    """Replace the table that follows the comment ``<!-- name -->``."""
    pattern = rf"(?m)^(<!-- {name} -->\n)(\|.*\n)*"
    page, count = re.subn(pattern, lambda found: f"{found[1]}{table}\n", page)
    if count != 1:
        raise ValueError(f"The page needs one line <!-- {name} --> to mark where its table goes.")
    return page


def main() -> None:
    options = parser(__doc__, NAMES)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options.add_argument(
        "--store", type=Path, default=Path("output/measurements"), help="delete it to start afresh"
    )
    args = options.parse_args()
    if "speed" in args.parts and not all(map(importlib.util.find_spec, PACKAGES.values())):
        options.error("The peers need pip install '.[peers]'. Or leave speed out of --parts.")
    # Tables of only some posteriors are printed, and leave the page alone.
    whole = set(args.only) == set(NAMES)
    figures = PAGE.parent / "figures" if whole else args.store
    figures.mkdir(parents=True, exist_ok=True)
    setting = Setting(Folders(args.data, args.cache), args.only, args.seeds, figures)
    if {"speed", "accuracy"} & set(args.parts):
        for name in args.only:
            reference_summary(name, *setting.folders)
    store = Store(args.store, args.per_core)
    for part in args.parts:
        for name, table in PARTS[part](store, setting).items():
            print(f"\n{table}\n", flush=True)
            if whole:
                PAGE.write_text(with_table(PAGE.read_text("utf-8"), name, table), "utf-8")


if __name__ == "__main__":
    exit_on_bad_data(main)

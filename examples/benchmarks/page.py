"""Write the generated page of tables."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "benchmark_tables.md"

_HEAD = """# Benchmark tables

The scripts in `examples/benchmarks` write this page. [Performance](performance.md) defines its
terms, and gives the machine and the commands.
"""
#: The heading and the caption of each table.
_SECTIONS = {
    "race": (
        "posteriordb's PyMC models beside nutpie",
        "A cell has the CPU seconds, the least bulk ESS, and any problem. The last column is the "
        "largest difference between the two samplers' medians, in interquartile ranges.",
    ),
    "mixed": (
        "Hierarchical models beside NUTS",
        "Times are of the first key, with compilation, and costs are of each key. NUTS always gets "
        "the non-centred form. It begins no new chain after a minute, and a time with ~ is "
        "projected to four chains.",
    ),
    "laplace_hmc": (
        "Beside BlackJAX's `laplace_hmc`",
        "It samples the hyperparameters under a Laplace approximation of the effects, and is told "
        "which sites those are.",
    ),
    "accuracy": (
        "Accuracy and gradients",
        '"Ok" counts the runs that `diagnose` passed, and "adjusted" the chains that took the '
        "exact step.",
    ),
    "longer": (
        "Longer runs",
        "The errors after 5,000 draws a chain, where the unadjusted step's bias would show.",
    ),
    "speed": (
        "Effective draws a second",
        "Over a whole first fit. nutpie has its low-rank mass matrix and JAX's gradient here. "
        "MCLMC is BlackJAX's unadjusted sampler, and is handed ILA's preconditioner.",
    ),
    "gradients": ("What the conditional map costs", "One gradient in a compiled loop."),
    "designs": ("Growing designs", "Correlated intercepts and slopes on simulated data."),
    "refit": ("Refits under `MCMC`", "A regression on 200 rows, with `jit_model_args=True`."),
    "sweep": ("From weak data to strong", "Group effects of sd 1 under known noise of sd 3."),
    "forms": ("One hierarchy, five ways", "The last columns are costs."),
    "levels": ("A walk of 10,000 steps", "The reference is Kalman's filter."),
    "fields": ("Large fields", "One chain of 300 draws after 300 of warm-up."),
    "groups": ("20,000 groups", "A logistic model, against quadrature."),
    "tall": ("A million rows", "In batches of 1,000. `HMCECS` is handed the mode."),
    "growth": ("Growth with the rows", "With subsampling."),
    "memory": ("Memory", "A million rows, without subsampling."),
}


def with_table(page: str, name: str, table: str) -> str:
    """Replace the table that follows the comment ``<!-- name -->``."""
    pattern = rf"(?m)^(<!-- {name} -->\n)(\|.*\n)*"
    page, count = re.subn(pattern, lambda found: f"{found[1]}{table}\n", page)
    if count != 1:
        raise ValueError(f"The page needs one line <!-- {name} --> to mark where its table goes.")
    return page


def write_table(name: str, table: str) -> None:
    """Put a table on the page, in a new section if it has none yet. An empty one is left out."""
    if len(table.splitlines()) <= 2:
        return
    page = PAGE.read_text("utf-8") if PAGE.exists() else _HEAD
    if f"<!-- {name} -->" not in page:
        heading, caption = _SECTIONS[name]
        page += f"\n## {heading}\n\n{caption}\n\n<!-- {name} -->\n"
    PAGE.write_text(with_table(page, name, table), "utf-8")

"""Do as a diagnosis says, the way a user would: by passing the arguments that it spells out."""

import ast
import re
from typing import Any

from numpyro.infer import MCMC

from examples.benchmarks.runner import usual_mcmc
from numpyro_ila import ILA

_ARGUMENT = re.compile(r"\b(\w+)=('\w+'|True|False|None|\d+(?:\.\d+)?)")
NO_REMEDY = "no setting will"


def advised(problem: str) -> dict[str, Any]:
    """The arguments after the first "Use" or "Take", up to any alternative."""
    advice = "".join(re.split(r"\b(?:Use|Take)\b", problem, maxsplit=1)[1:])
    first = advice.partition("Or else")[0]
    return {name: ast.literal_eval(value) for name, value in _ARGUMENT.findall(first)}


def following(problem: str, model: Any, options: dict[str, Any], **run_options: Any) -> MCMC:
    """The usual fit with those arguments in place of the ``options`` that it had."""
    options = options | advised(problem)
    if "num_samples" in options:
        run_options["num_samples"] = options.pop("num_samples")
    options.pop("num_warmup", None)
    return usual_mcmc(ILA(model, **options), **run_options)

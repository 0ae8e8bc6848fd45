"""Build the result of :func:`numpyro_ila.sample` for whichever ArviZ is installed."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from numpyro_ila.frontend.adapter import Labels, Values

_WITHOUT_DRAWS = ("observed_data", "constant_data")


def _dataset(group: str, values: Values, labels: Labels, attrs: dict[str, Any]) -> Any:
    import xarray

    leading = [] if group in _WITHOUT_DRAWS else ["chain", "draw"]
    variables = {}
    for name, value in values.items():
        array = np.atleast_1d(value) if group == "observed_data" else np.asarray(value)
        count = array.ndim - len(leading)
        # A pointwise log likelihood lacks the last axes of a multivariate observation.
        given = [] if group == "sample_stats" else labels.dims.get(name, [])
        names = [*given, *[None] * count][:count]
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(names)]
        # A variable cannot share its name with a dimension, nor have one dimension twice.
        is_taken = [dim in values or dim in dims[:axis] for axis, dim in enumerate(dims)]
        dims = [f"{name}_dim_{axis}" if is_taken[axis] else dim for axis, dim in enumerate(dims)]
        variables[name] = [*leading, *dims], array
    dataset = xarray.Dataset(variables, attrs=attrs)
    coords = {}
    for dim, size in dataset.sizes.items():
        known = labels.coords.get(str(dim))
        coords[dim] = np.arange(size) if known is None or len(known) != size else known
    return dataset.assign_coords(
        {dim: x if hasattr(x, "dtype") else np.array(x) for dim, x in coords.items()}
    )


def build(
    groups: dict[str, Values], labels: Labels, run: dict[str, Any], attrs: dict[str, Any]
) -> Any:
    """Make an ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under ArviZ 1.

    :param run: the attributes of each group.
    :param attrs: those of the whole.
    """
    # These take seconds to import, and a user of the kernel alone needs neither.
    import arviz
    import xarray

    run = {"created_at": datetime.now(UTC).isoformat(), "inference_library": "numpyro_ila", **run}
    datasets = {
        group: _dataset(group, values, labels, run) for group, values in groups.items() if values
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=attrs, **datasets)
    for group, dataset in datasets.items():
        dataset.attrs["sample_dims"] = [] if group in _WITHOUT_DRAWS else ["chain", "draw"]
    tree = xarray.DataTree.from_dict(datasets)
    tree.attrs = attrs
    return tree

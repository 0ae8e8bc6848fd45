"""Build the result of :func:`numpyro_ila.sample` for whichever ArviZ is installed."""

from collections.abc import Container
from datetime import UTC, datetime
from typing import Any

import numpy as np

from numpyro_ila.frontend.adapter import Labels, Values

_WITHOUT_DRAWS = ("observed_data", "constant_data")
_SAMPLE_DIMS = ("chain", "draw")


def _is_data_tree() -> bool:
    # ArviZ takes seconds to import, and a user of the kernel alone does not need it.
    import arviz

    return not arviz.__version__.startswith("0.")


def _storable(name: str, taken: Container[str], notes: list[str]) -> str:
    """Return a name that a result can hold, and note any change."""
    found = name.replace("/", ".") if _is_data_tree() else name
    while found in _SAMPLE_DIMS or (found != name and found in taken):
        found += "_"
    if found != name:
        notes.append(f"'{name}' is called '{found}' in the result, which cannot hold that name.")
    return found


def _coordinate(dim: str, labels: Any, notes: list[str]) -> Any:
    if hasattr(labels, "dtype") and np.ndim(labels) == 1:
        return labels.copy()
    if not all(np.ndim(label) == 0 for label in labels):
        notes.append(f"The labels of '{dim}' are not scalars, and are stored as strings.")
        return np.array([str(label) for label in labels])
    return np.array(labels)


def _check_shape(name: str, shape: tuple[int, ...], labels: Labels) -> None:
    names = labels.dims.get(name, [])
    sizes = [
        len(labels.coords[d]) if d in labels.coords else n
        for d, n in zip(names, shape, strict=False)
    ]
    if len(names) > len(shape) or tuple(sizes) != shape[: len(sizes)]:
        raise ValueError(
            f"'{name}' has shape {shape}, which its dimensions {names} and their labels do not "
            "fit. Correct dims or coords."
        )


def _dataset(group: str, values: Values, labels: Labels, notes: list[str]) -> Any:
    import xarray

    leading = [] if group in _WITHOUT_DRAWS else list(_SAMPLE_DIMS)
    names = {name: _storable(name, values, notes) for name in values}
    variables, coords = {}, {}
    sizes: dict[str, int] = {}
    for name, value in values.items():
        # The data are copied, since the user may go on to change them in place.
        array = value if leading else np.array(value, ndmin=int(group == "observed_data"))
        shape = array.shape[len(leading) :]
        if group == "posterior":
            _check_shape(name, shape, labels)
        # A pointwise log likelihood lacks the last axes of a multivariate observation.
        given = [] if group == "sample_stats" else labels.dims.get(name, [])
        dims: list[str] = []
        for axis, (wanted, size) in enumerate(
            zip([*given, *[None] * len(shape)], shape, strict=False)
        ):
            dim = wanted and _storable(wanted, (), notes)
            # A dimension has one size, is no variable, and occurs once in each.
            if not dim or dim in names.values() or dim in dims or sizes.get(dim, size) != size:
                dim = f"{names[name]}_dim_{axis}"
            known = labels.coords.get(dim if dim in labels.coords else wanted or dim)
            fits = known is not None and len(known) == size
            if dim not in coords:
                coords[dim] = _coordinate(dim, known, notes) if fits else np.arange(size)
            sizes[dim] = size
            dims.append(dim)
        variables[names[name]] = [*leading, *dims], array
        coords |= dict(zip(leading, map(np.arange, array.shape), strict=False))
    return xarray.Dataset(variables).assign_coords(coords)


def build(groups: dict[str, Values], labels: Labels, run: dict[str, Any], notes: list[str]) -> Any:
    """Make an ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under ArviZ 1.

    :param run: the attributes of each group.
    :param notes: gets a sentence for each name or label that had to change.
    """
    import arviz
    import xarray

    run = {"created_at": datetime.now(UTC).isoformat(), "inference_library": "numpyro_ila", **run}
    datasets = {
        group: _dataset(group, values, labels, notes).assign_attrs(run)
        for group, values in groups.items()
        if values
    }
    if not _is_data_tree():
        return arviz.InferenceData(**datasets)
    for group, dataset in datasets.items():
        dataset.attrs["sample_dims"] = [] if group in _WITHOUT_DRAWS else list(_SAMPLE_DIMS)
    return xarray.DataTree.from_dict(datasets)


def add_attributes(result: Any, attrs: dict[str, Any]) -> None:
    """Store attributes at the top level, and with the posterior, where other packages keep them."""
    result.attrs = dict(result.attrs) | attrs
    result.posterior.attrs.update(attrs)


def keep_only(result: Any, names: Container[str], values: Values) -> None:
    """Drop those of the posterior's ``values`` that are not among ``names``, nor part of one."""
    for name in values:
        stored = _storable(name, values, [])
        is_wanted = name in names or name.partition(".")[0] in names
        if not is_wanted and stored in result.posterior.data_vars:
            del result.posterior[stored]

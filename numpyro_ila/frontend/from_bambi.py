"""A Bambi model for :func:`numpyro_ila.sample`. Its result is what Bambi's own ``fit`` gives."""

from typing import Any

from numpyro_ila.frontend.from_pymc import PyMCAdapter


class BambiAdapter(PyMCAdapter):
    def __init__(self, model: Any, options: dict[str, bool]) -> None:
        if not model.built:
            model.build()
        self.bambi_model, self._options = model, options
        # Bambi has no public way to finish the draws of another sampler.
        self._clean_results = getattr(model.backend, "_clean_results", None)
        if self._clean_results is None:
            raise ImportError(
                "This version of Bambi finishes its results in a way that numpyro-ila does not "
                "know. Install Bambi 0.17 to 0.21, or upgrade numpyro-ila."
            )
        super().__init__(model.backend.model)

    def posterior_variables(self) -> dict[str, Any]:
        """Leave out the likelihood's parameters for each row, which ``predict`` computes."""
        by_row = {variable.name for variable in self.pymc_model.deterministics}
        by_row &= set(self.bambi_model.family.likelihood.params)
        return {
            k: x
            for k, x in super().posterior_variables().items()
            if k not in by_row or k in (self.wanted or ())
        }

    def finished(self, result: Any) -> Any:
        """Shift the intercept back from centred predictors, and keep what the options ask for."""
        assert self._clean_results is not None
        return self._clean_results(result, **self._options)

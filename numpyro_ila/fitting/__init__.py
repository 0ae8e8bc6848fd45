"""Set-up: choose the coordinates, preconditioner and step before any draw is made.

All of it runs in NumPy, once for all chains. Start reading at
:func:`numpyro_ila.fitting.selection.fit_posterior`.

These words have one meaning throughout the package:

basin       A Gaussian approximation of the posterior around one mode.
trial       The search and the pilot run of one parameterisation.
collapsed   A pilot has collapsed if its step became tiny, or many of its trajectories diverged.
sound       A trial is sound if it has a mode and an unbiased step, and has not collapsed.
score       The Fisher divergence between the whitened posterior and a standard normal.
width       The largest posterior sd under the preconditioner, which sets a trajectory's length.
allowance   The estimated cost that some piece of work may spend.

``task``        The inputs of set-up, and the ``Fit`` that it returns.
``selection``   Tries the parameterisations in turn, and keeps the cheapest to sample.
``budget``      Estimated costs: what set-up may spend, and what sampling will take.
``analysis``    Which stages the model's code suggests, and which kind of preconditioner.
``guesses``     Valid starting points for a search.
``candidates``  The parameterisations, each with a first Gaussian approximation.
``recentred``   Fits the conditional map of the recentred parameterisation.
``mixture``     Chooses which modes to sample, and fits jumps between them.
``single``      Fits one mode, and chooses the kind of step.
``pilot``       A short trial run for a posterior that is not Gaussian. ``window`` moves its
                chains, ``learning`` fits transforms and a preconditioner to their draws, and
                ``mixing`` estimates their autocorrelation.
``score``       Measures how far a posterior is from Gaussian.
``centre``      Finds the point about which a subsampled likelihood is expanded.
"""

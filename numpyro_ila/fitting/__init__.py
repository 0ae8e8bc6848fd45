"""Learn before sampling, in NumPy. Begin at :func:`race.fit_posterior`.

``task``        What a fit is told, and the ``Fit`` that it returns.
``race``        Tries the forms of the model in turn, and keeps the cheapest sound one.
``budget``      What set-up may spend, and what sampling will cost.
``guesses``     Valid points for a search to begin at.
``candidates``  Each form's coordinates, and a first basin of the posterior in them.
``mixture``     Which modes to keep, and one fit that jumps between them.
``single``      The fit of one basin, and the choice of its step.
``pilot``       A short run, for a basin that is not Gaussian. ``window`` moves its chains,
                ``learning`` fits transforms and the preconditioner to their draws, and ``mixing``
                measures how fast they forget.
``score``       How far some draws are from a Gaussian's.
``centre``      Where to expand a subsampled plate, which is needed before its fit.
"""

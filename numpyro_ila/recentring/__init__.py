"""Recentre a hierarchical model by a conditional Gaussian map, derived from its own code.

Call the scales, correlations and the like the *hyperparameters* a, and call the coordinates that
they govern, with the fixed effects, y. Given a, the posterior of y is often nearly Gaussian. The
map standardises that Gaussian for every a, which removes the funnel between the two.

The potential's graph is split into three parts:

    f(a, y) = c(y) + p(a, y) + F(a, e(a, y))

c holds the terms that no hyperparameter enters. p holds the Gaussian priors that one does enter.
F is the rest, chiefly the likelihood. It receives the *scaled effects* e = A(a) y, such as ``sd *
z``. With c and F replaced by quadratics of curvature C and G, the whole is quadratic in y, with a
gradient g(a) at a point y₀, and the precision

    H(a) = C + P(a) + A(a)ᵀ G A(a)        P = ∇²p

With the Cholesky factor H = Rᵀ R, the chain runs in (a, x), where y = y₀ - H(a)⁻¹ g(a) + R(a)⁻¹ x.
That is a bijection with a known Jacobian whatever C and G are, so a poor approximation costs speed
and never accuracy.

That is the block map, for effects that come in groups. A *factor* is a grouping factor, as in lme4,
and each *level* of the elimination removes one whole factor. What is left, the fixed effects and
the small factors, forms one dense *root*. ``sparse`` has the map of latent series.

Both maps begin with these modules:

``dependence``   How each value of the graph depends on the coordinates.
``hierarchy``    Which coordinates are hyperparameters. The others are called ``inner``.
``terms``        The summands of the potential, and which of them are Gaussian.
``probes``       Which entries of the gradient respond when some coordinates move.
``selection``    Indexing whose derivative needs no scatter.

The block map goes on with these, in the order in which they run:

``coupling``     Which groups of effects are coupled in the Hessian.
``levels``       The order in which the groups are eliminated.
``split``        c, p, e and F as JAX functions. ``parts`` evaluates them for NumPy.
``effects``      Which entries of e belong to which group.
``layout``       Index arrays from those functions to the blocks of H.
``planning``     Runs the steps above. Its ``Plan`` fixes all shapes.
``quadratic``    Estimates C and G. ``rotation`` first diagonalises a dense block, where it can.
``map``          The map itself. ``cholesky`` factorises H, each level by ``independent`` or
                 ``banded``.
"""

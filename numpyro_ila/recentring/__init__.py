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

The modules use these words:

inner      The coordinates of y, as a set or a mask.
rows       Of the data, these are the observations.
factor     A grouping factor, as in lme4, with one *group* of coordinates for each subject or item.
           In a product or a Cholesky factorisation, the word keeps its usual meaning.
meet       Two groups meet if the Hessian has a non-zero entry between them.
loose      The coordinates of y that belong to no factor, such as the fixed effects.
level      One stage of the factorisation, which eliminates a whole factor. It is not R's "level".
root       The last level: one dense block, of the loose coordinates and the small factors.
tree       The levels, in their order of elimination and with their nesting.
responds   A function that says which outputs change when some coordinates are moved.
kinked     Piecewise linear, as the log density of a Laplace distribution is.
front      A level's rows of H, with the gradient g as a last column called the *slope*.
nuisance   The hyperparameters that F reads directly and not through e, such as the noise's sd.
fixed      Of c, which no hyperparameter changes. It does not refer to fixed effects.

In the order in which they run:

``dependence``   How each value of the graph depends on the coordinates.
``hierarchy``    Which coordinates are hyperparameters.
``coupling``     Which groups of effects meet in the Hessian.
``levels``       The order in which the groups are eliminated.
``split``        c, p, e and F as JAX functions. ``parts`` evaluates them for NumPy.
``effects``      Which entries of e belong to which group.
``layout``       Index arrays from those functions to the blocks of H.
``planning``     Runs the steps above. Its ``Plan`` fixes all shapes.
``quadratic``    Estimates C and G. ``rotation`` first diagonalises a dense block, where it can.
``map``          The map itself. ``cholesky`` factorises H, and ``series`` does so for a ``scan``.
"""

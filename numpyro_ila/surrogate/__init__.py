"""Recentre any hierarchy by the model's own code.

Split the coordinates into hyperparameters a and the rest y, and the potential into three parts:

    f(a, y) = c(y) + p(a, y) + F(a, e(a, y))

c holds the terms that no hyperparameter enters. p holds the Gaussian priors that one does. F is
what is left, chiefly the likelihood, and e are the effects as F receives them: linear in y, and
computed without touching the rows. With c and F replaced by quadratics of curvature C and G, the
whole is quadratic in y for every a, with a slope g(a) at y₀ and the precision

    H(a) = C + P(a) + A(a)ᵀ G A(a)        P = ∇²p        A = ∂e/∂y

The chain runs in (a, x), where y = y₀ - H(a)⁻¹ g(a) + H(a)^(-½) x. Whatever C and G are, that is a
bijection with a known Jacobian, so the posterior stays exact.

``flow`` and ``roles`` find a in the jaxpr, and ``cut`` makes the three parts. ``coupling`` and
``levels`` find which groups nest in which, ``rotation`` untangles those that share a scale,
``layout`` indexes their blocks, ``reading`` measures C and G, and ``map`` applies it all by
``elimination``.
"""

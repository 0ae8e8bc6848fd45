"""The conditional Gaussian map of effects with any sparse precision, as latent series have.

A ``scan`` or a ``cumsum`` of innovations makes the precision dense, since each innovation affects
all later steps. So the recursion's states become variables of their own, each *determined* by a
linear function of a few others. The effects and the states together have a sparse precision.

``recursions``     Finds the linear recursions of a graph, and runs their steps side by side.
``links``          Finds the elementwise functions, such as bounds, through which effects enter.
``bounds``         Coordinates in which the link of a bound is a line, but for a thin layer.
``approximation``  A potential that is quadratic in the effects and the states.
``ordering``       An order of elimination in which few variables are in play at once.
``planning``       Reads the pattern of the precision, and builds the index arrays.
``frontal``        Eliminates the variables one by one, in time linear in their number.
"""

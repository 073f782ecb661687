"""One likelihood for any mix of rows: a lifetime model times an observation model.

The observation model writes each row's likelihood as a ratio of weighted sums of densities,
probabilities and areas. The lifetime model gives the logarithms of those, with derivatives.
Neither knows anything of the other.
"""

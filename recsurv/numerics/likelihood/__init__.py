"""One likelihood: a lifetime model times an observation scheme.

A scheme writes each row's likelihood as a ratio of weighted sums of densities, probabilities and
areas. A model gives the logarithms of those, with derivatives. Neither knows anything of the other.
"""

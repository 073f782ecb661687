"""Maximizing sum_i c_i [log(a_i . w) - log(b_i . w)] over the simplex.

Row i of `a` is the probability of what was recorded of subject i under each component, and row i of
`b` the probability that the subject is sampled at all.
"""

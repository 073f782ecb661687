"""The log-likelihood of each kind of row, in closed form or by quadrature over its onset."""

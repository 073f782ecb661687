"""The step curves that maximise a mixture likelihood: Vardi's, Turnbull's and Sun's."""

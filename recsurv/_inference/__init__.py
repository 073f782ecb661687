"""From a fit to estimates with their uncertainty: bootstrap, delta method, scores and summaries."""

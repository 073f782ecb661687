"""Bootstrap limits, scores and summaries. Nothing here draws, or imports an estimator."""

"""An accelerated failure time model whose linear predictor is a sum of trees."""

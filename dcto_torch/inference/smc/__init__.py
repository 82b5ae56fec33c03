"""Sequential Monte Carlo: populations that are reweighted, resampled and moved."""

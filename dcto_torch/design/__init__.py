"""The objective and its limits, the design space, the density of θ_d, and the search for the best design."""

"""The samplers, each a search, an adaptation and a kernel for the driver, and the choice among them."""

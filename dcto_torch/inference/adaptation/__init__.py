"""What is learned of a density to tune the kernels: step sizes, proposals and coordinates."""

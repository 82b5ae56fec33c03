"""The terms whose sum is reality: the simulator, and each bias."""

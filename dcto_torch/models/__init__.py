"""The Kennedy–O'Hagan model: the simulator, the discrepancy and the measurements."""

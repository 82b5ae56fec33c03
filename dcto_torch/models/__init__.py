"""The emulator, the discrepancy and the calibrated model of reality."""

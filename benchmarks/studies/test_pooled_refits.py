"""Refits on a pool of processes."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import dcto_torch as dt
from dcto_torch import examples


def test_refits_on_a_process_pool_equal_serial_ones():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pooled = dt.calibrate(examples.vibration(), "map", resamples=12, executor=pool, seed=0)
    serial = dt.calibrate(examples.vibration(), "map", resamples=12, seed=0)
    # Rounding differs between processes, and a refit stops within 0.014 sd of its top.
    assert ((pooled.draws - serial.draws).abs() <= 0.014 * serial.draws.std()).all(axis=None)

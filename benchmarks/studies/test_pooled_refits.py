"""Refits on a pool of processes."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import dcto_torch as dt
from dcto_torch import examples


def test_refits_on_a_process_pool_equal_serial_ones():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pooled = dt.calibrate(examples.vibration(), "map", resamples=12, executor=pool, seed=0)
    serial = dt.calibrate(examples.vibration(), "map", resamples=12, seed=0)
    pd.testing.assert_frame_equal(pooled.draws, serial.draws, rtol=1e-4)

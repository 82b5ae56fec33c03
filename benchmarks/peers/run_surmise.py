"""surmise's PCGP emulator, direct Bayesian calibrator and Metropolis-Hastings sampler.

Its other supported sampler, PTLMC, swaps states between chains of one temperature. That hides their
autocorrelation, so that bulk ESS overstates what its draws are worth.
"""

import time
from dataclasses import dataclass

import numpy as np
import surmise

# surmise would import these during the timed call.
import surmise.calibrationmethods.directbayes
import surmise.emulationmethods.PCGP

from benchmarks.peers.cases import Arrays
from benchmarks.peers.timing import Timing, sample_chain, serve

PILOTS = 4


@dataclass(frozen=True)
class Prediction:
    """`measurements x draws`, with the errors at different sites independent."""

    means: np.ndarray
    variances: np.ndarray

    def mean(self):
        return self.means

    def var(self):
        return self.variances

    __call__ = mean


class Scattered:
    """surmise expects every run to cover the same sites, and these runs have one site each.

    So its GP is fitted over sites and parameters together, and asked at the measured sites.
    """

    def __init__(self, emulator, sites):
        self.emulator, self.sites = emulator, sites

    def predict(self, x, theta):
        inputs = np.hstack([self.sites.repeat(len(theta), 0), np.tile(theta, (len(self.sites), 1))])
        prediction = self.emulator.predict(theta=inputs)
        return Prediction(*(part.reshape(len(x), -1) for part in (prediction.mean(), prediction.var())))


@dataclass(frozen=True)
class Axes:
    """The coordinates z of θ = `centre` + `factor` z, and the uniform prior on the unit cube in them.

    surmise's steps are independent in each coordinate. Along a pilot run's axes they have a dense covariance.
    """

    centre: np.ndarray
    factor: np.ndarray
    random: np.random.Generator

    def parameters(self, z):
        return self.centre + z @ self.factor.T

    def coordinates(self, theta):
        return np.linalg.solve(self.factor, (theta - self.centre).T).T

    def lpdf(self, z):
        inside = (np.abs(self.parameters(z) - 0.5) <= 0.5).all(1, keepdims=True)
        return np.where(inside, 0.0, -np.inf)

    def rnd(self, count):
        return self.coordinates(self.random.uniform(size=(count, len(self.centre))))


@dataclass(frozen=True)
class Along:
    """An emulator that takes the coordinates of `axes`."""

    emulator: object
    axes: Axes

    def predict(self, x, z):
        return self.emulator.predict(x, self.axes.parameters(z))


def calibrator_along(axes, emulator, arrays, count):
    """One that has taken `count` steps from the centre, of the size that is best for a Gaussian."""
    dimensions, measured = len(axes.centre), arrays.measured.ravel()
    sampler = {
        "sampler": "metropolis_hastings",
        "theta0": np.zeros((1, dimensions)),
        "nSamples": count,
        "nBurnSamples": 0,
        "stepType": "normal",
        "stepParam": np.full(dimensions, 2.38 / dimensions**0.5),
        "verbose": False,
    }
    return surmise.calibrator(
        x=np.arange(len(measured), dtype=float)[:, None],
        y=measured,
        yvar=arrays.variance.ravel(),
        thetaprior=axes,
        emu=Along(emulator, axes),
        args=sampler,
    )


def run(job):
    start, random = time.process_time(), np.random.default_rng(job.seed)
    surmise.set_RNG(random)
    arrays, dimensions = Arrays.read(job.case, job.folder), len(job.case.calibration)
    outputs = np.arange(len(job.case.outputs), dtype=float)[:, None]
    emulator = surmise.emulator(x=outputs, theta=arrays.inputs, f=arrays.simulated.T, method="PCGP")
    if arrays.sites.size:
        emulator = Scattered(emulator, arrays.sites)

    axes = Axes(np.full(dimensions, 0.5), 0.05 * np.eye(dimensions), random)
    for _ in range(PILOTS):
        pilot = calibrator_along(axes, emulator, arrays, 100 * dimensions).info["thetarnd"]
        pilot = axes.parameters(pilot[len(pilot) // 4 :])
        # A share of the last covariance keeps every direction open after a pilot that hardly moved.
        covariance = 0.9 * np.atleast_2d(np.cov(pilot.T)) + 0.1 * axes.factor @ axes.factor.T
        axes = Axes(pilot[-1], np.linalg.cholesky(covariance), random)
    calibrator = calibrator_along(axes, emulator, arrays, 2)
    preparing = time.process_time() - start

    def advance():
        # A chain's first draw is its start.
        calibrator.fit({"theta0": calibrator.info["thetarnd"][-1:], "nSamples": 501})
        return calibrator.info["thetarnd"][1:]

    draws, seconds = sample_chain(job, advance, lambda z: arrays.physical(axes.parameters(z)))
    return Timing.of(job, job.case.calibration, draws, seconds, preparing)


if __name__ == "__main__":
    serve(run)

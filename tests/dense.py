"""The oracle: runs, measurements and new points as one dense Gaussian, built with GPyTorch's kernels."""

import itertools

import gpytorch
import numpy as np
import torch


def unit_kernel(kind, **arguments):
    kernel = kind(**arguments).double()
    kernel.lengthscale = torch.ones(1, dtype=torch.float64)
    return kernel.requires_grad_(False)


def correlation(name, power, roughness, points):
    """The inputs carry the lengthscales, so that gradients reach them."""
    if name == "gaussian":
        return unit_kernel(gpytorch.kernels.RBFKernel)(points * (2 * roughness).sqrt()).to_dense()
    if name == "power-exponential":
        return torch.exp(-((points[:, None] - points).abs() ** power * roughness).sum(-1))
    nu, stretch = {"matern32": (1.5, 2 / 3), "matern52": (2.5, 6 / 5)}[name]
    kernel = unit_kernel(gpytorch.kernels.MaternKernel, nu=nu)
    scaled = points * (stretch * roughness).sqrt()
    return torch.stack([kernel(column[:, None]).to_dense() for column in scaled.T]).prod(0)


def trend(name, sd, points):
    terms = [torch.ones(len(points), dtype=torch.float64), *(2 * points - 1).T]
    degree = ["constant", "linear", "quadratic"].index(name)
    products = [
        torch.stack([terms[0], *f]).prod(0) for f in itertools.combinations_with_replacement(terms, degree)
    ]
    features = sd * torch.stack(products, dim=-1)
    return features @ features.T


def noise_covariance(spec, values, k):
    noise, width, table = (
        spec.noise[k],
        spec.output_scaling.width[k],
        spec.measurements,
    )
    if noise.covariance is not None:
        return torch.tensor(noise.covariance) / width**2
    if noise.sd is None:
        return values["noise_scale"][k] * torch.eye(len(table), dtype=torch.float64)
    sd = table[noise.column].to_numpy() if noise.column else np.full(len(table), noise.sd)
    return torch.diag(torch.tensor(sd / width) ** 2)


def further_terms(spec, values, k, mean_at):
    """r² g gᵀ + w² Σ J Jᵀ, and h² Σ J Jᵀ, for uniform priors of one sign.

    J is a secant over 0.5% of a constant's size: its own value if the bias shrinks, and else its range.
    """
    constants, total, steady, spread = values["calibration"], 0, 0, spec.scaled_spread(spec.outputs[k])
    if "discrepancy_relative" in values:
        g = mean_at(constants) - np.clip(spec.output_scaling.column(k).scale(0.0), -3 * spread, 3 * spread)
        total = total + values["discrepancy_relative"][k] ** 2 * torch.outer(g, g)
    for j, variable in enumerate(spec.select(spec.calibration) if "discrepancy_drift" in values else []):
        scale, size, shift = spec.scale_of(variable.name), variable.high - variable.low, 0.0
        if "discrepancy_scale" in values:
            size = scale.unscale(constants[j]).abs().clamp(max=3 * size)
            shift = 0.16 * values["discrepancy_scale"][k] ** 0.75
        step = torch.eye(len(constants), dtype=torch.float64)[j] * 0.005 * scale.scale_difference(size)
        slope = (mean_at(constants + step) - mean_at(constants)) / 0.005
        total = total + values["discrepancy_drift"][k] ** 2 * torch.outer(slope, slope)
        steady = steady + shift**2 * torch.outer(slope, slope)
    return total, steady


def joint(compiled, values, k, new=None, margin=True):
    """Output k's data and the covariance of (runs, its measurements, reality at `new`), with the number of
    runs. A bias that shrinks has the `margin` of predictions, or does not.
    """
    spec, form, gp = compiled.spec, compiled.simulator_model.form, compiled.simulator_model.gp
    fit = form.factored(gp)
    scaling, output, count = (
        spec.input_scaling,
        spec.outputs[k],
        len(spec.sites),
    )
    runs = scaling.scale(torch.tensor(spec.runs[list(spec.inputs)].to_numpy()))
    seen = torch.tensor(spec.measurements[output].notna().to_numpy())
    sites = spec.scaling_of(spec.sites).scale(torch.tensor(spec.measurements[list(spec.sites)].to_numpy()))[
        seen
    ]
    rows = len(sites)
    sites = sites if new is None else torch.cat([sites, new])
    points = torch.cat([runs, torch.cat([sites, values["calibration"].expand(len(sites), -1)], dim=-1)])

    variance = values.get("emulator_variance", fit.variance)[k]
    roughness = values.get("emulator_roughness", fit.roughness).reshape(fit.roughness.shape)[k]

    def emulator(points):
        return variance * correlation(form.kernel, form.power, roughness, points) + trend(
            form.mean, 2.0, points
        )

    def mean_at(constants, sites=sites):
        prior = emulator(torch.cat([runs, torch.cat([sites, constants.expand(len(sites), -1)], dim=-1)]))
        known = prior[: len(runs), : len(runs)] + gp.nugget[k] * torch.eye(len(runs), dtype=torch.float64)
        return prior[len(runs) :, : len(runs)] @ torch.linalg.solve(known, data[: len(runs)])

    data = spec.output_scaling.column(k).scale(
        torch.tensor(np.r_[spec.runs[output], spec.measurements[output].dropna()])
    )
    covariance = emulator(points)
    # Replicates are one value of the simulator, so they share its nugget.
    real = gp.nugget[k] * (sites[:, None] == sites).all(-1)
    if spec.biased:
        options, own = spec.biases[0].options, values["discrepancy_roughness"].reshape(-1, count)[k]
        varying, steady = further_terms(spec, values, k, mean_at)
        sizes = values["discrepancy_variance"][k] + varying
        if "discrepancy_scale" in values and margin:
            measured = spec.input_tensor(spec.measurements, spec.sites, sites.device).unique(dim=0)
            there = further_terms(spec, values, k, lambda constants: mean_at(constants, measured))[0]
            noise = noise_covariance(spec, values, k).diagonal()[seen].mean()
            sizes = sizes * (
                1 + 9 * noise / rows / (values["discrepancy_variance"][k] + there.diagonal().mean())
            )
        real = real + sizes * correlation(options.kernel, options.power, own, sites) + steady
        if isinstance(options.mean, str):
            real = real + trend(options.mean, 1.0, sites)
    spare = len(sites) - rows
    real = real + torch.nn.functional.pad(
        noise_covariance(spec, values, k)[seen][:, seen], (0, spare, 0, spare)
    )
    covariance = covariance + torch.block_diag(gp.nugget[k] * torch.eye(len(runs), dtype=torch.float64), real)
    return data, covariance, len(runs)


def log_likelihood(compiled, values):
    """log p(y_r | y_s), or log p(y_r, y_s) when the emulator's hyperparameters are sampled."""
    total = 0
    for k in range(len(compiled.spec.outputs)):
        data, covariance, runs = joint(compiled, values, k, margin=False)
        factor = torch.linalg.cholesky(covariance)
        whitened = torch.linalg.solve_triangular(factor, data[:, None], upper=False)[:, 0]
        terms = torch.distributions.Normal(0, factor.diagonal()).log_prob(whitened * factor.diagonal())
        total = total + terms[0 if compiled.reality.simulator.sampled else runs :].sum()
    return total


def posterior(compiled, values, k, new):
    data, covariance, _ = joint(compiled, values, k, new)
    known = len(data)
    gain = torch.linalg.solve(covariance[:known, :known], covariance[:known, known:]).T
    return gain @ data, covariance[known:, known:] - gain @ covariance[:known, known:]

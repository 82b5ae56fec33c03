"""Find the inputs at which an expensive simulator matches a series."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dcto_torch.active.matching.observed import Transform
from dcto_torch.inference.settings import Device
from dcto_torch.problem import checks
from dcto_torch.simulation.inputs import ranges
from dcto_torch.simulation.journal import JournalPath
from dcto_torch.simulation.running import Runner
from dcto_torch.studies.inversion.inverter import Inverter
from dcto_torch.studies.inversion.result import Inversion


def invert(
    function: Callable[..., Any],
    variables: Mapping[str, Any],
    target: Any,
    budget: int,
    initial: int | None = None,
    method: str = "auto",
    executor: Any = None,
    journal: JournalPath = None,
    *,
    weights: Any = None,
    transform: str | Transform | Mapping[str, str | Transform] | None = None,
    warmup_until: Any = None,
    output: str | Sequence[str] | None = None,
    noise_sd: float | Mapping[str, float] | None = None,
    tolerance: float | None = None,
    cutoff: float = 3.0,
    constraints: Any = None,
    batch: int | None = None,
    timeout: float | None = None,
    seed: int | None = 0,
    device: Device = None,
    progress: bool | None = None,
) -> Inversion:
    """Finds the inputs at which `function` comes nearest to `target`, in at most `budget` runs.

    Args:
        function: Takes one keyword float for each variable and returns a series.
        variables: For each name, `(low, high)`, a `Log`, or one number to hold it at. A prior gives its
            range,
            on a log scale if it is log-normal or log-uniform.
        target: A pandas Series, an array, or a table of times and values. NaN marks a gap. Two Series
            are matched by their index. For several outputs, a dict of Series, or a table with `output`.
        budget: The most calls of `function`, failed ones included.
        initial: How many of them fill the space first. By default a third, and at most 10 a variable.
        method: "auto" emulates the whole series. "msce" and "history-matching" match it at a few times.
        executor: Anything with the `submit` of `concurrent.futures`. By default the runs are made here.
        journal: A file that takes each run as it ends. The same call resumes from it.
        weights: The weight of each time's squared error, as a Series or in the target's order.
        transform: "log", "log1p", "sqrt", "logit" or a function of an array, applied to both series.
        warmup_until: The first time that counts.
        output: Which series to match, one or a list, if `function` or a target table has several. With a
            list,
            `weights`, `transform` and `noise_sd` may be dicts, and errors are in multiples of each output's
            `noise_sd`, or else of its spread.
        noise_sd: The target's measurement error, after the transform and at average weight. It bears on
            the verdict and the plausible region, not on the search. By default it is estimated.
        tolerance: An RMSE that is good enough to stop at. By default, one at the level of rounding.
        cutoff: The implausibility above which history matching does not run a candidate.
        constraints: `Linear` constraints, inside which the search stays.
        batch: How many runs to choose at a time: by default 4 with an executor, and 1 without.
        timeout: The seconds after which a run counts as failed.
        seed: Decides the design and the candidates.
        device: Where the emulator works.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.

    Returns:
        An `Inversion`.

    Examples:
        >>> import numpy as np
        >>> def decay(rate):
        ...     return np.exp(-rate * np.arange(5))
        >>> round(dt.invert(decay, {"rate": (0, 1)}, decay(0.3), budget=12).best["rate"], 2)
        0.3
    """
    runner = Runner(function, list(ranges(variables)), executor, timeout)
    if batch is None:
        batch = 1 if executor is None else 4
        if method == "history-matching":
            batch = max(batch, 2 * len(runner.names))
    batch = checks.whole(batch, "batch", 1)
    study = Inverter(
        variables,
        target,
        budget,
        initial,
        method,
        journal,
        weights=weights,
        transform=transform,
        warmup_until=warmup_until,
        output=output,
        noise_sd=noise_sd,
        tolerance=tolerance,
        cutoff=cutoff,
        constraints=constraints,
        seed=seed,
        device=device,
        _runner=runner,
    )
    study._run(runner, batch, progress)
    return study.result()

"""The device that `device="auto"` chooses for a problem."""

import torch

from dcto_torch.inference.settings import Device
from dcto_torch.problem.specification import Specification

# In multiplications. About there a CPU's time passes from the calls to the points; no GPU has been timed.
_WORK_FOR_A_GPU = 1_000_000


def device_for(spec: Specification, device: Device) -> Device:
    """Chooses the device. "auto" takes a GPU if there is one, and each point of the density is work enough to
    repay its calls.
    """
    if device != "auto":
        return device
    is_hosted = spec.expensive is not None or (spec.simulator is not None and spec.simulator.style != "torch")
    if is_hosted or spec.measurements is None or not torch.cuda.is_available():
        return "cpu"
    settings = len(spec.measurements.drop_duplicates(list(spec.sites))) if spec.sites else 1
    return (
        "cuda"
        if len(spec.outputs) * settings * (spec.run_count + settings) ** 2 >= _WORK_FOR_A_GPU
        else "cpu"
    )

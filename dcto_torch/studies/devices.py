"""The device that `device="auto"` chooses for a problem."""

import torch

from dcto_torch.inference.settings import Device
from dcto_torch.problem.specification import Specification

# In multiplications. A CPU takes a few seconds over so many, and starting a GPU takes one to four.
_WORK_TO_START = 50_000


def device_for(spec: Specification, device: Device) -> Device:
    """Chooses the device. "auto" takes a GPU if it can run the simulator, and is started or worth starting.

    Once started, it is about as quick as a CPU on the smallest problems (`benchmarks/devices.py`).
    """
    if device != "auto":
        return device
    is_hosted = spec.expensive is not None or (spec.simulator is not None and spec.simulator.style != "torch")
    if is_hosted or spec.measurements is None or not torch.cuda.is_available():
        return "cpu"
    settings = len(spec.measurements.drop_duplicates(list(spec.sites))) if spec.sites else 1
    work = len(spec.outputs) * settings * (spec.run_count + settings) ** 2
    return "cuda" if torch.cuda.is_initialized() or work >= _WORK_TO_START else "cpu"

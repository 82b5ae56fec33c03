"""A second device, emulated on the CPU.

It refuses what a GPU refuses: its tensors mixed with the host's, or read by NumPy. It also counts what a GPU
would wait for. It sees neither backward passes nor real kernels.
"""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

FAR, HOST = torch.device("xla", 0), torch.device("cpu")
READS = {
    *("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__", "equal", "allclose"),
    *("nonzero", "unique", "masked_select", "bincount", "linalg_cholesky", "linalg_solve", "linalg_eigh"),
    *("linalg_svd", "linalg_pinv"),
}
MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "expand_as", "view_as", "reshape_as"}


def is_far(value):
    return isinstance(value, Tensor) and hasattr(value.untyped_storage(), "far")


def named_device(value):
    if isinstance(value, Tensor):
        return FAR if is_far(value) else HOST
    return torch.device(value) if isinstance(value, str | torch.device) else None


def sent(value):
    if isinstance(value, Tensor):
        value.untyped_storage().far = True
    return value


class SecondDevice(TorchFunctionMode):
    """`counts` holds its "operations", and the "waits" for a transfer either way."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__" and is_far(args[0]) and function.__self__.__name__ in ("device", "is_cpu"):
            return FAR if function.__self__.__name__ == "device" else False
        if name == "_parse_to" and args and is_far(args[0]):
            return FAR, *function(*args, **kwargs)[1:]
        if name in ("__get__", "_parse_to", "device"):
            return function(*args, **kwargs)
        if name in ("to", "cpu", "type_as"):
            return self._moved(name, args, kwargs)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        far = [each for each in tensors if is_far(each)]
        wanted = named_device(kwargs.get("device"))
        if wanted is not None:
            kwargs["device"] = HOST
        if name in ("new_tensor", "tensor", "as_tensor"):
            return self._made(function, args, kwargs, wanted)
        lands_far = wanted.type == FAR.type if wanted else bool(far)
        if (generator := kwargs.get("generator")) is not None and (generator.device == FAR) != lands_far:
            raise RuntimeError(f"{name} has a generator of another device")
        if far:
            self._check(name, args, tensors)
        result = function(*args, **kwargs)
        if not lands_far or (name in MAY_MIX and not is_far(args[0])):
            return result
        self.counts["operations"] += isinstance(result, Tensor | tuple) and not isinstance(result, torch.Size)
        # A number of the host's may come back as it is, and stays the host's.
        kept = [each.untyped_storage() for each in tensors if not is_far(each)]
        for each in tree_leaves(result):
            if isinstance(each, Tensor) and not any(each.untyped_storage() is other for other in kept):
                sent(each)
        return result

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("NumPy cannot read a tensor of the second device")
        is_indexing = name in ("__getitem__", "__setitem__")
        indices = [each for each in tree_leaves(args[1]) if isinstance(each, Tensor)] if is_indexing else []
        hosted = [each for each in tensors if not is_far(each) and each.dim()]
        if name not in MAY_MIX and any(all(each is not index for index in indices) for each in hosted):
            raise RuntimeError(f"{name} mixes tensors of two devices")
        self.counts["waits"] += name in READS or any(each.dtype == torch.bool for each in indices)

    def _made(self, function, args, kwargs, wanted):
        lands_far = wanted.type == FAR.type if wanted else is_far(args[0])
        self.counts["waits"] += lands_far != is_far(args[-1])
        result = function(*args, **kwargs)
        if is_far(result) != lands_far:
            result = result.clone()
        return sent(result) if lands_far else result

    def _moved(self, name, args, kwargs):
        tensor, given = args[0], [*args[1:], *kwargs.values()]
        devices = [HOST] if name == "cpu" else [each for each in map(named_device, given) if each is not None]
        dtypes = [each.dtype if isinstance(each, Tensor) else each for each in given]
        result = tensor.to(next((each for each in dtypes if isinstance(each, torch.dtype)), tensor.dtype))
        lands_far = devices[0].type == FAR.type if devices else is_far(tensor)
        if lands_far != is_far(tensor):
            self.counts["waits"] += 1
            result = result.clone()
        return sent(result) if lands_far else result


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        made = super().__new__(cls)
        made.place = FAR if torch.device(device).type == FAR.type else HOST
        return made

    @property
    def device(self):
        return self.place


@contextmanager
def second_device():
    """Gives the counts. Inside, `FAR` can be named as a device."""
    with mock.patch("torch.Generator", _Generator), SecondDevice() as mode:
        yield mode.counts

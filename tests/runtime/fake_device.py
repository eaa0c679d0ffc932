"""A device named "fake", which computes on the CPU but keeps apart from it as CUDA does.

Importing this registers the device for the life of the process.
"""

from functools import partial

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("fake")

aten = torch.ops.aten
CPU = torch.device("cpu")
DEVICE = torch.device("fake", 0)
COPIES = {aten.copy_.default, aten._to_copy.default}
INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default}
INDEXING |= {aten._index_put_impl_.default}

CpuGenerator = torch.Generator
generators = {}  # the device's, by address, since an operation is handed a new Python object
has_float64 = True  # Apple's MPS has none


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64 and not has_float64:
            raise TypeError("this device does not support float64")
        layout = held.shape, held.stride(), held.storage_offset()
        self = cls._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return compute(op, *args, **kwargs or {})

    def __reduce_ex__(self, protocol):
        """It comes back from a file or a pickle as if with ``map_location="cpu"``."""
        return self.detach().cpu().__reduce_ex__(protocol)

    # Torch treats a subclass differently from a plain tensor in these three.

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a fake:0 tensor to numpy; use Tensor.cpu() first")
        return self.detach().cpu().numpy()


class Generator(torch.Generator):
    """A Python backend cannot have generators, so this one only says that it is on the device."""

    device = DEVICE

    def __new__(cls, device="cpu"):
        if torch.device(device).type != "fake":
            return CpuGenerator(device)
        self = super().__new__(cls)
        generators[self._cdata] = self
        return self


def compute(op, *args, **kwargs):
    given = {}

    def unwrap(value, may_mix=False):
        if isinstance(value, OnDevice):
            given[id(value.held)] = value
            return value.held
        if isinstance(value, torch.Tensor):
            if value.ndim and not may_mix:
                raise RuntimeError(f"{op} got tensors on two devices, fake:0 and {value.device}")
            given[id(value)] = value
        elif isinstance(value, list | tuple):
            return [unwrap(each, may_mix) for each in value]
        elif isinstance(value, torch.device):
            return CPU
        elif isinstance(value, CpuGenerator) and value._cdata not in generators:
            raise RuntimeError(f"{op} expected a generator on fake:0, but got one on the CPU")
        return value

    def wrap(value):
        if isinstance(value, list | tuple):
            return type(value)(map(wrap, value))
        if not isinstance(value, torch.Tensor):
            return value
        if (same := given.get(id(value))) is None:
            return OnDevice(value)
        if (same.shape, same.stride()) != (value.shape, value.stride()):  # as after squeeze_
            same.data = OnDevice(value)
        return same

    leaves = (kwargs.get("device") or DEVICE).type == "cpu"
    args = [unwrap(a, op in COPIES or (op in INDEXING and k == 1)) for k, a in enumerate(args)]
    result = op(*args, **{name: unwrap(value) for name, value in kwargs.items()})
    return result if leaves else wrap(result)


library = torch.library.Library("_", "IMPL")
library.fallback(compute, "PrivateUse1")
# torch.tensor copies with the subclass switched off, where a fallback cannot be called.
copies = torch.library.Library("aten", "IMPL")
copies.impl("copy_", partial(compute, aten.copy_.default), "PrivateUse1")
torch.fake.get_amp_supported_dtype = lambda: [torch.float16]
torch.Generator = Generator

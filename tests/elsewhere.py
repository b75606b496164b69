"""A stand-in for a GPU whose tensors have values, so that code which reads a few can be checked too.

They claim the meta device, and compute on the CPU. Mixing them with the host's is an error, and reads are counted.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, aten = torch.device("meta"), torch.ops.aten
# CUDA takes indices from the host, and copies in both directions.
MIXING = {aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_, aten.copy_}
READING = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten._unique2, aten.is_nonzero, aten.item}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        remote = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        remote.held = held
        return remote

    def __repr__(self):
        return f"Remote({self.held})"

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _Operations().__torch_dispatch__(operation, types, args, kwargs)


class _Operations(TorchDispatchMode):
    reads = uploads = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        remote = {id(each.held): each for each in tensors if isinstance(each, Remote)}
        if remote:
            assert all(isinstance(each, Remote) or not each.is_meta for each in tensors), f"{operation} lost its values"
        if remote and operation.overloadpacket not in MIXING:
            assert all(isinstance(each, Remote) or not each.ndim for each in tensors), f"{operation} mixes devices"
        stays = bool(remote) if kwargs.get("device") is None else kwargs["device"] == DEVICE
        by_mask = operation.overloadpacket is aten.index and any(each.dtype == torch.bool for each in tensors[1:])
        self.reads += bool(remote) and (operation.overloadpacket in READING or by_mask or not stays)
        self.uploads += stays and any(each.ndim and not isinstance(each, Remote) for each in tensors)
        if kwargs.get("device") is not None:
            kwargs["device"] = torch.device("cpu")
        args, kwargs = tree_map_only(Remote, lambda each: each.held, (args, kwargs))
        result = operation(*args, **kwargs)
        if not stays:
            return result
        return tree_map_only(
            torch.Tensor, lambda each: remote[id(each)] if id(each) in remote else Remote(each), result
        )


class _Constructors(TorchFunctionMode):
    """These functions do not pass through the dispatcher."""

    def __init__(self, operations):
        super().__init__()
        self.operations = operations

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            self.operations.uploads += not isinstance(args[0], Remote)
            return args[0] if isinstance(args[0], Remote) else Remote(function(*args, **kwargs | {"device": "cpu"}))
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            self.operations.uploads += 1
            return Remote(args[0].held.new_tensor(*args[1:], **kwargs))
        if function is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        return function(*args, **kwargs)


@contextmanager
def elsewhere():
    """Yield an object whose `reads` counts the waits for `DEVICE`, and whose `uploads` the copies to it."""
    operations = _Operations()
    with _Constructors(operations), operations:
        yield operations

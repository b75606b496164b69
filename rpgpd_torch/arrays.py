"""Code that runs alike on NumPy's arrays and on tensors, so that a simulator on a device is rolled out there.

This module and those that read tables import PyTorch only once they meet a tensor: a monitor runs without it.
"""

import copy
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeGuard, TypeVar

import numpy as np
from scipy import special

if TYPE_CHECKING:
    import torch

Array = Any
"""An array or a tensor."""
Owner = TypeVar("Owner")


def is_tensor(value: object) -> TypeGuard["torch.Tensor"]:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def library(array: Array) -> Any:
    """Return `torch` or `numpy`. The functions that are called on it have the same arguments in both."""
    return sys.modules["torch"] if is_tensor(array) else np


def beside(values: Array, other: Array) -> Array:
    """Return `values` as the same kind of array as `other`, and on its device."""
    return library(other).as_tensor(values, device=other.device) if is_tensor(other) else on_host(values)


def with_tensors(owner: Owner, device: "torch.device") -> Owner:
    """Return a copy of an object, with tensors on that device in place of its arrays."""
    import torch

    moved = copy.copy(owner)
    for name, value in vars(owner).items():
        if isinstance(value, np.ndarray):
            setattr(moved, name, torch.as_tensor(value, device=device))
    return moved


def on_host(array: Array) -> np.ndarray:
    return array.detach().cpu().numpy() if is_tensor(array) else np.asarray(array)


def cast(array: Array, dtype: Any) -> Array:
    """Convert an array or a tensor to NumPy's `dtype`."""
    if is_tensor(array):
        return array.to(getattr(library(array), np.dtype(dtype).name))
    return array.astype(dtype, copy=False)


def normal_quantile(shares: Array) -> Array:
    return library(shares).special.ndtri(shares) if is_tensor(shares) else special.ndtri(shares)


def copied(arrays: Any) -> Any:
    """Copy an array, or each one in a nest of them. A list is an array."""
    if isinstance(arrays, np.ndarray):
        return np.array(arrays)
    if is_tensor(arrays):
        return arrays.detach().clone()
    if isinstance(arrays, Mapping):
        return {key: copied(each) for key, each in arrays.items()}
    return tuple(map(copied, arrays)) if isinstance(arrays, tuple) else np.array([on_host(each) for each in arrays])


def by_column(array: Array) -> Array:
    """Return the same values, stored so that NumPy is quick to reduce a short last axis of many rows."""
    return array if is_tensor(array) else np.asfortranarray(array)

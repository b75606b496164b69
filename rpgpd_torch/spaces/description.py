"""A space as plain JSON values, so that a saved policy needs no pickle."""

from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.spaces.columns import Labels, Quantity
from rpgpd_torch.spaces.media import FreeText, Picture
from rpgpd_torch.spaces.simplex import Simplex


def describe_space(space: Space) -> dict[str, Any]:
    if isinstance(space, spaces.Dict):
        return {"kind": "dict", "parts": [[key, describe_space(part)] for key, part in space.spaces.items()]}
    if isinstance(space, spaces.Tuple):
        return {"kind": "tuple", "parts": [describe_space(part) for part in space.spaces]}
    if isinstance(space, Labels):
        unknown = {} if space.unknown is None else {"unknown": space.unknown}
        return {"kind": "labels", "labels": space.labels} | unknown
    if isinstance(space, Quantity):
        return {"kind": "quantity"} | space.describe()
    if isinstance(space, spaces.Discrete):
        return {"kind": "discrete", "n": int(space.n), "start": int(space.start)}
    if isinstance(space, Picture):
        return {"kind": "picture", "shape": list(space.shape)}
    if isinstance(space, spaces.Text):
        return {"kind": "free_text" if isinstance(space, FreeText) else "text", "max_length": space.max_length}
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "multi_binary", "shape": list(space.shape)}
    if isinstance(space, spaces.MultiDiscrete):
        values = {"nvec": space.nvec.tolist(), "start": space.start.tolist()}
        return {"kind": "multi_discrete", **values, "dtype": str(space.dtype)}
    if isinstance(space, Simplex):
        return {"kind": "simplex", "n": space.n}
    assert isinstance(space, spaces.Box)
    low, high = (end.flat[0].item() if (end == end.flat[0]).all() else end.tolist() for end in (space.low, space.high))
    return {"kind": "box", "low": low, "high": high, "shape": list(space.shape), "dtype": str(space.dtype)}


def is_laid_out_alike(first: Any, second: Any) -> bool:
    """Whether two descriptions are the same, apart from the bounds of their boxes."""
    if isinstance(first, dict) and isinstance(second, dict):
        return all(is_laid_out_alike(first[key], second.get(key)) for key in first.keys() - {"low", "high"})
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(is_laid_out_alike, first, second))
    return bool(first == second)


def rebuild_space(description: dict[str, Any]) -> Space:
    get = description.__getitem__
    match get("kind"):
        case "dict":
            return spaces.Dict([(key, rebuild_space(part)) for key, part in get("parts")])
        case "tuple":
            return spaces.Tuple([rebuild_space(part) for part in get("parts")])
        case "labels":
            return Labels(get("labels"), description.get("unknown"))
        case "quantity":
            return Quantity(get("unit"), get("ends"), get("missing"), get("day_first"))
        case "discrete":
            return spaces.Discrete(get("n"), start=get("start"))
        case "text":
            return spaces.Text(get("max_length"), min_length=0)
        case "free_text":
            return FreeText(get("max_length"))
        case "picture":
            return Picture(tuple(get("shape")))
        case "multi_binary":
            return spaces.MultiBinary(get("shape"))
        case "multi_discrete":
            return spaces.MultiDiscrete(get("nvec"), dtype=get("dtype"), start=get("start"))
        case "simplex":
            return Simplex(get("n"))
        case "box":
            low, high = (np.full(get("shape"), get(end), get("dtype")) for end in ("low", "high"))
            return spaces.Box(low, high, dtype=get("dtype"))
    raise KeyError(get("kind"))

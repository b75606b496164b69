"""Checking the name, shape and dtype of everything in a checkpoint, before any of it is used.

A new run of the same config shows what to expect, apart from the entries that grow with the data.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.errors import InputError
from rpgpd_torch.models.actor import NetworkActor
from rpgpd_torch.runs.run import Run
from rpgpd_torch.runs.state import Tree, joined

LOOP = "learner.loop"


class Form(NamedTuple):
    """Of a tensor. A size that is a name may be any, but the same wherever that name stands.

    Attributes:
        optional: Whether the entry may also be None, or absent.
    """

    dtypes: tuple[torch.dtype, ...]
    shape: tuple[int | str, ...]
    optional: bool = False


def entries(tree: Tree, tensors: dict[str, Tensor], path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the tensors and the plain values of a captured tree, by path."""
    match tree:
        case {"tensor": name} | {"array": name}:
            yield path, tensors.get(name)
        case {"items": items}:
            for key, each in items:
                yield from entries(each, tensors, joined(path, key))
        case {"attributes": named}:
            for name, each in named.items():
                yield from entries(each, tensors, joined(path, name))
        case {"moments": named}:
            for weight, each in named.items():
                yield joined(path, "moments of", weight), "named"
                yield from entries(each, tensors, joined(path, "moments of", weight))
        case {"weights": weights, "modules": modules}:
            yield from entries(weights, tensors, path)
            for name, attributes in modules.items():
                yield from entries({"attributes": attributes}, tensors, joined(path, name))
        case _:
            yield path, tree


def require_layout(stored: dict[str, Any], new: dict[str, Any], run: Run, absent: tuple[str, ...] = ()) -> None:
    """Refuse `stored` entries that are not like those of the `new` run.

    Args:
        absent: How the paths begin that may be missing.
    """
    forms = {path: Form((each.dtype,), each.shape) for path, each in new.items() if isinstance(each, Tensor)}
    forms |= _moments(stored, new) | _of_table(run, new) | _of_network(run, stored)
    forms["learner.ledger.estimate"] = forms["learner.ledger.total"]._replace(optional=True)
    sizes: dict[str, int] = {}
    fault: str | None
    for path in {**new, **forms, **stored}:
        form, value = forms.get(path), stored.get(path)
        if path not in new and form is None:
            fault = "is not part of this run"
        elif value is None and form is not None and form.optional:
            continue
        elif path not in stored:
            fault = None if path.startswith(absent) else "is missing"
        else:
            fault = _value_fault(value, new[path]) if form is None else _tensor_fault(value, form, sizes)
        if fault:
            raise InputError(f"its entry {path} {fault}.")
    stages = sizes.get("stages", 1)
    if not 0 < stages <= run.source.horizon:
        raise InputError(f"it has {stages} stages, but the horizon is {run.source.horizon}.")
    # What is made from the data gains its stages later, so it lags after an update that a baseline has had alone.
    for name in ("actor", "critic", "labels"):
        if not 0 < sizes.get(name, 1) <= stages:
            raise InputError(f"its data has {stages} stages, but its {name} {sizes[name]}.")


def _tensor_fault(value: Any, form: Form, sizes: dict[str, int]) -> str | None:
    if not isinstance(value, Tensor):
        return f"should be a tensor, found {value!r}"
    if value.dtype not in form.dtypes:
        return f"has dtype {value.dtype}, where {form.dtypes[0]} is needed"
    for size, found in zip(form.shape, value.shape, strict=False):
        if isinstance(size, str):
            sizes.setdefault(size, found)
    wanted = [sizes.get(each, each) if isinstance(each, str) else each for each in form.shape]
    return None if list(value.shape) == wanted else f"has shape {list(value.shape)}, where {wanted} is needed"


def _value_fault(value: Any, new: Any) -> str | None:
    """What is None in a new run may become any plain value."""
    if isinstance(new, dict):
        is_alike = isinstance(value, dict) and value.keys() == new.keys()
    elif new is None:
        is_alike = not isinstance(value, Tensor | dict)
    else:
        is_alike = type(value) is type(new) or {type(value), type(new)} == {int, float}
    return None if is_alike else f"should be like {new!r}, found {value!r}"


def _moments(stored: dict[str, Any], new: dict[str, Any]) -> dict[str, Form]:
    """A weight that was never stepped has none. A fused Adam would write beyond moments that are too small."""
    forms = {}
    for path in new:
        if (weight := path.partition(".moments of.")[2]) in new:
            unused = not any(f"{path}.{name}" in stored for name in ("step", "exp_avg", "exp_avg_sq"))
            forms[f"{path}.step"] = Form((torch.float32,), (), unused)
            for name in ("exp_avg", "exp_avg_sq"):
                forms[f"{path}.{name}"] = Form((new[weight].dtype,), new[weight].shape, unused)
    return forms


def _of_table(run: Run, new: dict[str, Any]) -> dict[str, Form]:
    problem = run.source
    if not problem.tabular:
        return {}

    runs, states, actions = run.runs, problem.states, problem.actions.options
    forms = {
        "replay.tally.counts": Form((torch.float64,), (runs, "stages", "edges")),
        "replay.tally.keys": Form((torch.int64,), ("edges",)),
        "replay.tally.allowed": Form((torch.bool,), (states, actions), optional=True),
        "replay.labels": Form((torch.int64,), (runs, "labels", states * actions), optional=True),
        "actor.blocked": Form((torch.bool,), (actions, states), optional=True),
    }
    growing: dict[str, int | str] = {f"replay.tally.{name}": "stages" for name in ("sums", "squares", "visits")}
    growing |= dict.fromkeys(("actor.weights", "anchor.log_probs"), 1 if run.settings.stationary else "actor")
    for path, stages in (growing | {"critic.weights": "critic"}).items():
        forms[path] = Form((torch.float64,), (runs, stages, *new[f"{LOOP}.{path}"].shape[2:]))
    return {f"{LOOP}.{path}": each for path, each in forms.items()}


def _of_network(run: Run, stored: dict[str, Any]) -> dict[str, Form]:
    problem, actor, floats = run.source, run.algorithm.actor, (torch.float32,)
    if not isinstance(actor, NetworkActor):
        return {f"{LOOP}.critic.text_lengths": Form((torch.int64,), (3,), optional=True)}
    actions, width = problem.actions, problem.observations.width
    code: int | str = "code" if actor.features.encoder.splits else width
    if stored.get(f"{LOOP}.actor.features.frozen"):
        code = actor.head.sizes["dim"] + actor.features.queue.size
    codes = (torch.float32, torch.uint8, torch.int64)
    packed = code
    if isinstance(wide := stored.get(f"{LOOP}.replay.wide"), Tensor):
        packed = "packed" if isinstance(code, str) else code + 4 * wide.numel()
    columns: dict[str, tuple[Any, ...]] = {
        "codes": (codes, packed),
        "stages": ((torch.int64,),),
        "spending": (floats, problem.spending.width),
        "actions": (floats if actions.choice_shape else (torch.int64,), *actions.choice_shape),
        "signals": (floats, 1 + len(problem.constraints)),
        "masks": ((torch.bool,), "options" if actor.head.items else actions.mask_size),
        **dict.fromkeys(("continues", "weights"), (floats,)),
    }
    is_empty = not any(f"{LOOP}.replay.columns.{name}" in stored for name in columns)
    forms = {f"columns.{name}": Form(kind, ("rows", *shape), is_empty) for name, (kind, *shape) in columns.items()}
    forms["wide"] = Form((torch.int64,), ("wide",), optional=True)
    forms["text_lengths"] = Form((torch.int64,), (3,), optional=True)
    forms["cache.digests"] = Form((torch.uint8,), ("cached", 16))
    forms["cache.table"] = Form(codes, ("room", code), optional=True)
    return {f"{LOOP}.replay.{path}": each for path, each in forms.items()}

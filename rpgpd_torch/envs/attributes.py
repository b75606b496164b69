"""Changing a setting of an environment, under any wrappers and in every member."""

import copy
from collections.abc import Mapping
from functools import reduce
from operator import setitem
from typing import Any

from rpgpd_torch.envs.layers import call_members, layers, member_attribute, owners_of
from rpgpd_torch.errors import InputError, suggest


def set_attribute(env: Any, path: str, value: Any) -> list[Any]:
    """Set an attribute, or one such as `config.gravity` inside it. Return its former values in this process."""
    *parents, name = path.split(".")
    owners, former = owners_of(env, path.partition(".")[0]), []
    if not owners and not parents and member_attribute(env, name, read=False) is not None:
        call_members(env, "set_wrapper_attr", name, value)
        return []
    for owner in owners or layers(env)[-1:]:
        holder = reduce(_entry, parents, owner)
        former.append(_entry(holder, name))
        assign: Any = setitem if isinstance(holder, Mapping) else setattr
        try:
            assign(holder, name, copy.deepcopy(value))
        except AttributeError as error:
            raise InputError(f"the environment's '{path}' cannot be set: {error}") from error
    return former


def _entry(holder: Any, name: str) -> Any:
    names = holder if isinstance(holder, Mapping) else dir(holder)
    if name not in names and (isinstance(holder, Mapping) or not hasattr(holder, name)):
        raise InputError(f"{type(holder).__name__} has no '{name}' to set.{suggest(name, map(str, names))}")
    return holder[name] if isinstance(holder, Mapping) else getattr(holder, name)

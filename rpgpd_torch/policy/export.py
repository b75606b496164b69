"""A policy as an ONNX or `torch.export` graph: raw observations in, the distribution of the action out."""

import copy
import io
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from torch import Tensor, nn

from rpgpd_torch.arrays import with_tensors
from rpgpd_torch.errors import InputError, quiet, require_extra
from rpgpd_torch.files import write_atomically
from rpgpd_torch.models.encoder import Custom
from rpgpd_torch.models.inputs import side_inputs
from rpgpd_torch.models.tokens import SHORT
from rpgpd_torch.policy.outputs import named_outputs
from rpgpd_torch.spaces.actions import MASK_KEY, Actions, Axes
from rpgpd_torch.spaces.columns import Labels, Quantity, named
from rpgpd_torch.spaces.leaves import nest
from rpgpd_torch.spaces.observations import Indexer, Rows

CPU = torch.device("cpu")
# The size of the traced batch. The exporter would take 0 or 1 for a fixed size.
EXAMPLE_BATCH = 3
EXAMPLE_TOKENS = 7
TOKENS = "input_ids", "attention_mask"
APPLY_MASK = (
    "First add 1e-30 to 'probabilities', multiply them by the action mask, and divide them by their sum along the last "
    "axis. Without the mask this is not the policy that was certified."
)
WINDOW = (
    "Each observation input holds the last 'history' observations, and 'past_actions' the numbers of the actions "
    "between them, the oldest first. 'past_steps' counts the episode's steps so far. Places from before its start "
    "are ignored. An action that was a choice in logs is given by its position in 'actions', or in its 'values'."
)


class _Graph(nn.Module):
    """A policy on the inputs that `examples` names, in that order.

    Attributes:
        leaves: Those of the observation that are inputs. A Hugging Face model's text comes as tokens instead.
        texts: The leaves that come as tokens, each with its model.
        tokens: The names of the two inputs of each of those.
        mask_leaf: The mask in the observation, if the graph applies it: it needs an entry for each action.
        takes_masks, leaves_masks: Whether another mask is an input, as a queue needs, or is left to the caller.
    """

    def __init__(self, network: Any, rows: Rows, actions: Actions, facts: dict[str, Any], has_masks: bool) -> None:
        super().__init__()
        self.network: Any = copy.deepcopy(network).cpu().eval()
        self.rows, self.actions, self.stationary = rows, actions.to(CPU), facts["stationary"]
        self.history = network.history and network.history.to(CPU)
        self.totals = [f"totals.{name}" for name in network.spending.names]
        encoder = getattr(network, "encoder", None)
        if isinstance(encoder, Custom) and any(leaf.is_text for leaf in rows.leaves):
            raise InputError("a module of your own that takes text cannot be exported, since a graph has no strings.")
        self.texts = [] if encoder is None else encoder.text_models()
        self.tokens = [
            [f"{leaf.name}.{name}" if len(self.texts) > 1 else name for name in TOKENS] for leaf, _ in self.texts
        ]
        self.leaves = [leaf for leaf in rows.leaves if all(leaf.path != text.path for text, _ in self.texts)]
        whole = (leaf for leaf in rows.leaves if leaf.path == (MASK_KEY,) and leaf.width == actions.mask_size)
        self.mask_leaf = next(whole, None) if has_masks and isinstance(actions.space, Discrete) else None
        lacks_masks = self.mask_leaf is None and (facts["masked"] or has_masks)
        self.takes_masks = lacks_masks and network.reads_masks
        self.leaves_masks = lacks_masks and not network.reads_masks
        self.indexer = with_tensors(rows, CPU) if isinstance(rows, Indexer) else None
        self.names = list(self.examples())

    def examples(self) -> dict[str, Tensor]:
        batch: tuple[int, ...] = (EXAMPLE_BATCH, self.history.size) if self.history else (EXAMPLE_BATCH,)
        inputs: dict[str, Tensor] = {}
        for (_, model), names in zip(self.texts, self.tokens, strict=True):
            length = model.tokens.padded or EXAMPLE_TOKENS
            inputs |= {name: torch.ones(*batch, length, dtype=torch.int64) for name in names}
        for leaf in self.leaves:
            values = np.zeros((*batch, *leaf.shape), np.int64 if leaf.is_text else leaf.space.dtype)
            if levels := leaf.levels():
                values[:] = levels[0].reshape(leaf.shape)
            inputs[leaf.name] = torch.as_tensor(values)
        if not self.stationary:
            inputs["stage"] = torch.zeros(EXAMPLE_BATCH, dtype=torch.int64)
        inputs |= {name: torch.zeros(EXAMPLE_BATCH, dtype=torch.float64) for name in self.totals}
        if self.history:
            earlier = EXAMPLE_BATCH, self.history.size - 1, self.history.entries
            inputs["past_actions"] = torch.zeros(earlier, dtype=torch.float64)
            inputs["past_steps"] = torch.zeros(EXAMPLE_BATCH, dtype=torch.int64)
        if self.takes_masks:
            inputs[MASK_KEY] = torch.ones(EXAMPLE_BATCH, self.actions.mask_size, dtype=torch.bool)
        return inputs

    def forward(self, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        given, network = dict(zip(self.names, inputs, strict=True)), self.network
        axis, parts = 2 if self.history else 1, {}
        for leaf in self.leaves:
            part = leaf.space.inputs(given[leaf.name]) if isinstance(leaf.space, Quantity) else given[leaf.name]
            parts[leaf.path] = part[..., None] if part.ndim == axis else part.flatten(axis)
        tokens = [torch.cat([given[name] for name in names], dim=axis) for names in self.tokens]
        for (leaf, _), each in zip(self.texts, tokens, strict=True):
            parts[leaf.path] = torch.zeros_like(each[..., :1]).expand(*[-1] * axis, leaf.width)
        read = [parts[leaf.path] for leaf in self.rows.leaves]
        rows, past = torch.cat([each.long() if self.indexer else each.float() for each in read], dim=axis), None
        stages = torch.zeros_like(rows.flatten(1)[:, 0], dtype=torch.int64) if self.stationary else given["stage"]
        totals = torch.stack([given[name].double() for name in self.totals], dim=1) if self.totals else None
        masks = given.get(MASK_KEY)
        if self.mask_leaf:
            masks = (parts[MASK_KEY,][:, -1] if self.history else parts[MASK_KEY,]).float() > 0
        if self.history:
            earlier = given["past_actions"], given["past_steps"]
            rows, past = self.history.read(rows, *earlier)
            tokens = [self.history.read(each, *earlier)[0] for each in tokens]
        if self.indexer:
            rows = ((rows - self.indexer.lowest) * self.indexer.strides).sum(1)
        if tokens:
            frames = (each.flatten(0, -2) for each in tokens)
            features = network.encoder.from_tokens(rows.flatten(0, -2), frames).unflatten(0, (-1, *rows.shape[1:-1]))
            outputs = network.head(features, stages, side_inputs(network.spending, totals, past, rows), rows, masks)
        else:
            outputs = network(rows, stages, totals, past, masks)
        first, *others = named_outputs(self.actions, outputs, masks, is_final=not self.leaves_masks).values()
        return (first, *others) if others else first


def export_policy(
    network: nn.Module, rows: Rows, actions: Actions, facts: dict[str, Any], masks_in_observation: bool, path: Path
) -> None:
    """Write the graph, and as JSON the `facts`, the names of its inputs and outputs, and how to sample."""
    if path.suffix not in (".onnx", ".pt2"):
        raise InputError(f"an exported policy's name must end in .onnx or .pt2, found {path}.")
    if path.suffix == ".onnx":
        require_extra("onnxscript", "onnx")
    graph = _Graph(network, rows, actions, facts, masks_in_observation)
    outputs = ["probabilities"] if actions.continuous < actions.axes else []
    if actions.continuous:
        outputs += ["mean", "deviation"]
    facts = facts | _sampling_facts(actions) | {"inputs": graph.names, "outputs": outputs}
    if graph.mask_leaf:
        facts["sampling"] += " The action mask in the observation is already applied."
    elif graph.takes_masks:
        facts["sampling"] += " The input 'action_mask' is already applied."
    elif graph.leaves_masks:
        facts["sampling"] = f"{APPLY_MASK} {facts['sampling']}"
    if categories := {leaf.name: leaf.space for leaf in rows.leaves if isinstance(leaf.space, Labels)}:
        facts["categories"] = {name: each.labels for name, each in categories.items()}
        facts["other_categories"] = {name: each.unknown for name, each in categories.items()}
        facts["sampling"] += (
            " An input that is in 'categories' takes the position of its value there, or else its entry in "
            "'other_categories'."
        )
    if units := {leaf.name: leaf.space.unit for leaf in rows.leaves if isinstance(leaf.space, Quantity)}:
        facts["quantities"] = units
        facts["sampling"] += (
            " Of the 'quantities', a time is in seconds since 1970 UTC, a duration in seconds, and a gap NaN."
        )
    if graph.history:
        facts |= {"history": graph.history.size, "window": WINDOW}
    if graph.totals:
        facts["totals"] = "Each input totals.NAME is the sum of that constraint's signal over the episode so far."
    try:
        # The exporter warns about its own internals, and about torchvision operators that no policy uses.
        with quiet("torch.onnx"):
            program = _traced(graph)
            tokenizers = {leaf.name: model.tokens.tokenizer.to_str() for leaf, model in graph.texts}
            if len(tokenizers) > 1:
                facts["tokenizers"] = tokenizers
            elif tokenizers:
                (facts["tokenizer"],) = tokenizers.values()
            content = (_as_onnx if path.suffix == ".onnx" else _as_archive)(program, facts)
    except Exception as error:
        raise InputError(f"PyTorch cannot export this policy's features: {type(error).__name__}: {error}") from error
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)


def _sampling_facts(actions: Actions) -> dict[str, Any]:
    """Return what a program needs in order to act on the graph's outputs."""
    pick = "Find the first greatest of" if actions.is_deterministic else "Draw a position from"
    if not isinstance(actions, Axes):
        parts = zip(actions.leaves, actions.parts(np.arange(actions.options)), strict=True)
        listed = zip(*(named(leaf.space, part.tolist()) for leaf, part in parts), strict=True)
        return {
            "actions": [nest(actions.space, iter(each)) for each in listed],
            "sampling": f"{pick} 'probabilities'. The action is 'actions' at that position.",
        }
    entries = [
        (".".join(map(str, ("action", *leaf.path))) + (str(list(index)) if index else ""), leaf.space)
        for leaf in actions.leaves
        for index in np.ndindex(leaf.shape)
    ]
    by_axis = [entries[each] for each in actions.order.argsort()]
    ends = np.stack([actions.low, actions.high], axis=1)
    for group in actions.shares:
        ends[group] = 0, 1
    discrete = zip(by_axis, actions.table, actions.real, strict=False)
    continuous = zip(by_axis[actions.discrete :], ends.tolist(), strict=True)
    facts: dict[str, Any] = {
        "discrete": [
            {"entry": name, "values": named(space, row[real].tolist())} for (name, space), row, real in discrete
        ],
        "continuous": [{"entry": name, "low": low, "high": high} for (name, _), (low, high) in continuous],
        "sampling": "The axes are independent.",
    }
    if actions.discrete:
        facts["sampling"] += (
            f" For discrete axis i, {pick.lower()} 'probabilities'[i], and take its 'values' at that position."
        )
    if actions.continuous:
        facts["sampling"] += (
            " For continuous axis j, take 'mean'[j] + 'deviation'[j] * a standard normal draw, and clip it to its "
            "'low' and 'high'."
        )
    if actions.shares:
        facts["shares"] = [list(range(group.start, group.stop)) for group in actions.shares]
        facts["sampling"] += (
            " Before clipping, for each list of continuous axes in 'shares': sort their draws from the greatest, "
            "find the greatest of (the sum of the first k, less 1) / k, and take that off each draw."
        )
    return facts


def _traced(graph: _Graph) -> Any:
    """Take any number of tokens where the models allow it. Otherwise make the graph's tokenizers pad to one length."""
    free = {model.tokens: model.fixed_length(model.tokens.limit) for _, model in graph.texts if not model.tokens.padded}
    for tokens, length in free.items():
        if length <= SHORT:
            tokens.fix_length(length)
    if not all(tokens.padded for tokens in free):
        # A model's code may branch on the length, and PyTorch has several errors for that.
        with suppress(Exception):
            return _trace(graph)
    for tokens, length in free.items():
        tokens.fix_length(length)
    return _trace(graph)


def _trace(graph: _Graph) -> Any:
    examples = graph.examples()
    shapes: dict[str, dict[int, Any]] = {name: {0: torch.export.Dim.DYNAMIC} for name in examples}
    for at, (_, model) in enumerate(graph.texts):
        axis = torch.export.Dim(f"token{at or ''}", max=model.tokens.limit) if model.tokens.padded is None else None
        for name in graph.tokens[at]:
            shapes[name][2 if graph.history else 1] = axis
    return torch.export.export(graph, tuple(examples.values()), dynamic_shapes=(tuple(shapes.values()),))


def is_export(path: Path) -> bool:
    """Whether `export_policy` wrote this file. Both formats hold the name of the facts as plain text."""
    return (
        path.suffix in (".onnx", ".pt2") and path.is_file() and (path.stem == "policy" or b"rpgpd" in path.read_bytes())
    )


def _as_onnx(program: Any, facts: dict[str, Any]) -> bytes:
    exported: Any = torch.onnx.export(
        program, input_names=facts["inputs"], output_names=facts["outputs"], verbose=False
    )
    exported.model.metadata_props["rpgpd"] = json.dumps(facts)
    # The nodes' notes hold the paths of source files.
    for node in exported.model.graph.all_nodes():
        node.metadata_props.clear()
    return exported.model_proto.SerializeToString()


def _as_archive(program: Any, facts: dict[str, Any]) -> bytes:
    content = io.BytesIO()
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    torch.export.save(program, content, extra_files={"rpgpd": json.dumps(facts)})
    return content.getvalue()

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

from rpgpd_torch.errors import InputError, quiet, require_extra
from rpgpd_torch.files import write_atomically
from rpgpd_torch.models.encoder import Custom
from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.models.tokens import SHORT
from rpgpd_torch.policy.outputs import named_outputs
from rpgpd_torch.spaces.actions import MASK_KEY, Actions
from rpgpd_torch.spaces.columns import Labels, Quantity
from rpgpd_torch.spaces.observations import Indexer, Rows

# The size of the traced batch. The exporter would take 0 or 1 for a fixed size.
EXAMPLE_BATCH = 3
EXAMPLE_TOKENS = 7
APPLY_MASK = (
    "First add 1e-30 to 'probabilities', multiply them by the action mask, and divide them by their sum along the last "
    "axis. Without the mask this is not the policy that was certified."
)
WINDOW = (
    "Each observation input holds the last 'history' observations, and 'past_actions' the numbers of the actions "
    "between them, the oldest first. 'past_steps' counts the episode's steps so far. Places from before its start "
    "are ignored."
)


class _Graph(nn.Module):
    """Takes one input for each leaf of the observation space, or the tokens of a text model. Then come the stages,
    unless the policy is stationary, the totals of each budget on single episodes, and a history's or a queue's own."""

    lowest: Tensor
    strides: Tensor

    def __init__(self, network: Any, rows: Rows, actions: Actions, facts: dict[str, Any], has_masks: bool) -> None:
        super().__init__()
        self.network: Any = copy.deepcopy(network).cpu().eval()
        self.actions, self.stationary = actions.to(torch.device("cpu")), facts["stationary"]
        self.totals = [f"totals.{name}" for name in network.spending.names]
        self.rows, encoder = rows, getattr(self.network, "encoder", None)
        # A mask in the observation is applied here, if it has an entry for each action.
        places = [
            at for at, leaf in enumerate(rows.leaves) if leaf.path == (MASK_KEY,) and leaf.width == actions.mask_size
        ]
        self.mask_input = places[0] if has_masks and places and isinstance(actions.space, Discrete) else None
        head, lacks_masks = (
            getattr(self.network, "head", None),
            self.mask_input is None and (facts["masked"] or has_masks),
        )
        self.reads_masks, self.history = bool(head and head.reads_masks), head and head.history
        self.history = self.history and self.history.to(torch.device("cpu"))
        self.takes_masks, self.leaves_masks = lacks_masks and self.reads_masks, lacks_masks and not self.reads_masks
        self.takes_tokens = isinstance(encoder, HuggingFace) and encoder.is_text
        if isinstance(encoder, Custom) and any(leaf.is_text for leaf in self.rows.leaves):
            raise InputError("a module of your own that takes text cannot be exported, since a graph has no strings.")
        if isinstance(self.rows, Indexer):
            self.register_buffer("lowest", torch.as_tensor(self.rows.lowest))
            self.register_buffer("strides", torch.as_tensor(self.rows.strides))

    def examples(self, tokens: int) -> dict[str, Tensor]:
        context = {} if self.stationary else {"stage": torch.zeros(EXAMPLE_BATCH, dtype=torch.int64)}
        context |= {name: torch.zeros(EXAMPLE_BATCH, dtype=torch.float64) for name in self.totals}
        batch: tuple[int, ...] = (EXAMPLE_BATCH, self.history.size) if self.history else (EXAMPLE_BATCH,)
        if self.history:
            earlier = EXAMPLE_BATCH, self.history.size - 1, self.history.entries
            context["past_actions"] = torch.zeros(earlier, dtype=torch.float64)
            context["past_steps"] = torch.zeros(EXAMPLE_BATCH, dtype=torch.int64)
        if self.takes_masks:
            context[MASK_KEY] = torch.ones(EXAMPLE_BATCH, self.actions.mask_size, dtype=torch.bool)
        if self.takes_tokens:
            shape = *batch, tokens
            return {name: torch.ones(shape, dtype=torch.int64) for name in ("input_ids", "attention_mask")} | context
        inputs = {}
        for leaf in self.rows.leaves:
            values = np.zeros((*batch, *leaf.shape), np.int64 if leaf.is_text else leaf.space.dtype)
            if levels := leaf.levels():
                values[:] = levels[0].reshape(leaf.shape)
            inputs[leaf.name] = torch.as_tensor(values)
        return inputs | context

    def outputs(self, *inputs: Tensor) -> dict[str, Tensor]:
        parts, totals, more = list(inputs), None, dict[str, Any]()
        masks = parts.pop() if self.takes_masks else None
        if self.history:
            known, done = parts.pop(), parts.pop()
            more["past"] = self.history.inputs(done, known)
        if self.totals:
            totals = torch.stack([parts.pop().double() for _ in self.totals][::-1], dim=1)
        stages = None if self.stationary else parts.pop()
        indexed = isinstance(self.rows, Indexer)
        axis = 2 if self.history else 1
        for at, leaf in enumerate(self.rows.leaves):
            parts[at] = leaf.space.inputs(parts[at]) if isinstance(leaf.space, Quantity) else parts[at]
        flat = [each[..., None] if each.ndim == axis else each.flatten(axis) for each in parts]
        rows = torch.cat([each.long() if indexed else each.float() for each in flat], dim=axis)
        if stages is None:
            stages = torch.zeros_like(rows.flatten(1)[:, 0], dtype=torch.int64)
        if self.history:
            places = self.history.size - 1 - torch.minimum(self.history.ages, known[:, None])
            rows = torch.cat([rows.gather(1, places[..., None].expand(-1, -1, rows.shape[2])), rows[:, -1:]], dim=1)
        if self.mask_input is not None:
            masks = (flat[self.mask_input][:, -1] if self.history else flat[self.mask_input]).float() > 0
        if self.reads_masks:
            more["masks"] = masks
        if self.takes_tokens:
            more["encode"] = self.network.encoder.run
        states = ((rows - self.lowest) * self.strides).sum(1) if indexed else rows
        outputs = self.network(states, stages, totals, **more)
        return named_outputs(self.actions, outputs, masks, is_final=not self.leaves_masks)

    def forward(self, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        first, *others = self.outputs(*inputs).values()
        return (first, *others) if others else first


def export_policy(
    network: nn.Module, rows: Rows, actions: Actions, facts: dict[str, Any], masks_in_observation: bool, path: Path
) -> None:
    """`facts` are stored beside the graph as JSON, with the names of its inputs and outputs, and how to sample."""
    if path.suffix not in (".onnx", ".pt2"):
        raise InputError(f"an exported policy's name must end in .onnx or .pt2, found {path}.")
    if path.suffix == ".onnx":
        require_extra("onnxscript", "onnx")
    graph = _Graph(network, rows, actions, facts, masks_in_observation)
    outputs = ["probabilities"] * (actions.continuous < actions.axes) + ["mean", "deviation"] * bool(actions.continuous)
    facts = facts | actions.facts() | {"inputs": list(graph.examples(1)), "outputs": outputs}
    if graph.mask_input is not None:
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
            program = _trace_text(graph) if graph.takes_tokens else _trace(graph)
            if graph.takes_tokens:
                facts["tokenizer"] = graph.network.encoder.tokens.tokenizer.to_str()
            content = (_as_onnx if path.suffix == ".onnx" else _as_archive)(program, facts)
    except Exception as error:
        raise InputError(f"PyTorch cannot export this policy's features: {type(error).__name__}: {error}") from error
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)


def _trace(graph: _Graph, tokens: int = 0, token_axis: Any = None) -> Any:
    examples = graph.examples(tokens)
    shapes = [{0: torch.export.Dim.DYNAMIC} for _ in examples]
    for at in range(2 if token_axis else 0):
        shapes[at][2 if graph.history else 1] = token_axis
    return torch.export.export(graph, tuple(examples.values()), dynamic_shapes=(tuple(shapes),))


def _trace_text(graph: _Graph) -> Any:
    """Take any number of tokens if the model allows it. Otherwise make the graph's tokenizer pad to one length."""
    encoder = graph.network.encoder
    tokens, length = encoder.tokens, encoder.tokens.padded or encoder.fixed_length(encoder.tokens.limit)
    if tokens.padded is None and length > SHORT:
        # A model's code may branch on the length, and PyTorch has several errors for that.
        with suppress(Exception):
            return _trace(graph, EXAMPLE_TOKENS, torch.export.Dim("token", max=tokens.limit))
    tokens.tokenizer.enable_truncation(length, direction=tokens.side)
    tokens.tokenizer.enable_padding(pad_id=tokens.pad_id, length=length)
    return _trace(graph, length)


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

"""With `trained_layers`, skipping the frozen blocks changes neither the features nor their gradients."""

import json

import pytest
import torch
from torch.testing import assert_close

from rpgpd_torch.models.description import rebuild_encoder
from tests.models.models import IMAGE_MODELS, TEXT_MODELS, fetch, rows_of, save_image_model, save_text_model
from tests.problems import SPACES

# XLM adds a block's output to its input outside the block, and XLNet puts the batch on the second axis.
WITHOUT_SHORTCUT = "xlm", "xlnet"


def rebuilt(encoder):
    return rebuild_encoder(json.loads(json.dumps(encoder.describe())), encoder.rows, None)


@pytest.mark.parametrize(
    ("name", "kind"), [*(("text", each) for each in TEXT_MODELS), *(("image", each) for each in IMAGE_MODELS)]
)
@pytest.mark.one_in(9)
def test_the_last_blocks_train_as_in_the_whole_model(name, kind, tmp_path):
    (save_text_model if name == "text" else save_image_model)(kind, tmp_path)
    space, cues = SPACES[name]
    encoder = fetch(tmp_path, space)
    rows, blocks, resumed = rows_of(encoder, cues), encoder.layers(), rebuilt(encoder)
    for count in (1, len(blocks) - 1):
        trained = [each.requires_grad_() for each in encoder.train_last(count)]
        assert set(trained) == {each for block in blocks[-count:] for each in block.parameters()}
        assert encoder.splits == (kind not in WITHOUT_SHORTCUT)
        # A resumed run decides before its weights are loaded, and must read the same codes.
        resumed.train_last(count)
        assert (resumed.shortcut, resumed.hidden_shape) == (encoder.shortcut, encoder.hidden_shape)

        features, expected = encoder.back(torch.cat([encoder.front(each) for each in rows.split(1)])), encoder(rows)
        assert_close(features, expected, atol=1e-4 * expected.abs().max().item(), rtol=0)
        ours, theirs = (
            torch.nn.utils.parameters_to_vector(
                each.contiguous() for each in torch.autograd.grad(outputs[:, 0].sum(), trained, materialize_grads=True)
            )
            for outputs in (features, expected)
        )
        assert theirs.any()
        assert_close(ours, theirs, atol=1e-3 * theirs.abs().max().item(), rtol=0)

    resumed.load_state_dict(encoder.state_dict())
    assert_close(resumed(rows), encoder(rows))


@pytest.mark.parametrize(("kind", "expected"), [("bert", [2]), ("deberta-v2", [2]), ("t5", [0, 2])])
def test_frozen_blocks_do_not_run_again(kind, expected, tmp_path):
    """T5's first block is the exception, as it makes the position bias."""
    save_text_model(kind, tmp_path)
    encoder = fetch(tmp_path, SPACES["text"][0])
    encoder.train_last(1)
    codes, ran = encoder.front(rows_of(encoder, ["go"])), set()
    for position, block in enumerate(encoder.layers()):
        for module in list(block.modules())[1:]:
            module.register_forward_hook(lambda *_, position=position: ran.add(position))
    encoder.back(codes)
    assert sorted(ran) == expected


def test_a_missing_input_is_noticed_while_the_weights_hide_it(tmp_path):
    model = save_text_model("t5", tmp_path)
    encoder = fetch(tmp_path, SPACES["text"][0])
    torch.nn.init.zeros_(encoder.layers()[0].layer[0].SelfAttention.relative_attention_bias.weight)
    encoder.train_last(1)
    encoder.model.load_state_dict(model.encoder.state_dict())
    rows = rows_of(encoder, SPACES["text"][1])
    assert_close(encoder.back(encoder.front(rows)), encoder(rows))

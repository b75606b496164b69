import torch
from pytest import approx

from rpgpd_torch.algorithms.offline.behaviour import key_leverage
from rpgpd_torch.models.items import Keys

BEHAVIOUR = torch.tensor([[[0.5, 0.4, 0.1]], [[0.2, 0.2, 0.6]]])


def test_an_action_that_is_like_no_other_has_only_its_own_rows():
    assert key_leverage(Keys(None, torch.eye(3)), BEHAVIOUR).numpy() == approx(1 / BEHAVIOUR.numpy(), rel=0.01)


def test_actions_with_the_same_features_share_their_rows():
    keys = torch.eye(2)[torch.tensor([[0, 1, 1], [0, 0, 1]])]
    found = key_leverage(Keys(keys, None), BEHAVIOUR)
    assert found.flatten().tolist() == approx([2, 2, 2, 2.5, 2.5, 1 / 0.6], rel=0.01)

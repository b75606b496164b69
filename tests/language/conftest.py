import functools

import pytest

from scripts.listed_model import save_model
from tests.language.trainers import trainer_of


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    return save_model(tmp_path_factory.mktemp("listed"), seed=0)


@pytest.fixture
def build(model, tmp_path):
    return functools.partial(trainer_of, model, tmp_path)

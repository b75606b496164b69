import pytest

from scripts.candidate import candidate


@pytest.fixture(autouse=True)
def off_policy_learner():
    with candidate():
        yield

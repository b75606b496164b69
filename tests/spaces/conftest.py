from tests.models.conftest import small_fits  # noqa: F401

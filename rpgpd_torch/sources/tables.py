"""What logs and a data set have in common as sources: the data is fixed, and a part of it is held out."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from rpgpd_torch.config.schema import CertificateConfig, Settings
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError
from rpgpd_torch.sources.fingerprint import Fingerprint
from rpgpd_torch.sources.source import PLAYING, Source, Stored, first_changed


class TableSource(Source):
    """`not_played` is the error for an argument that only rollouts have."""

    plays = False
    not_played: ClassVar[str]
    probed_observations: np.ndarray | None = None

    @classmethod
    def reopened(cls, given: Any, constraints: Sequence[Constraint], settings: Settings, stored: Stored) -> Self:
        """In another table than the run's own, what it was trained on might now be held out."""
        source = cls(given, constraints, settings)
        source.origin = stored.policy["origin"]
        if stored.fingerprint is not None and stored.fingerprint.logs != source._kept_digest:
            raise InputError(
                f"the {cls.key} have changed since this run began: {given.table.name} has other rows, outcomes or "
                f"held-out rows. Restore them, or start a new run. To judge its policy on new {cls.key}, use certify."
            )
        return source

    @classmethod
    def for_controller(cls, given: Any, constraints: Sequence[Constraint], settings: Settings, controller: Any) -> Self:
        if key := first_changed(settings, PLAYING):
            raise InputError(cls.not_played.format(key))
        return cls(given, constraints, settings)

    @classmethod
    def require_supported(cls, settings: Settings, runs: int) -> None:
        if runs > 1:
            raise InputError(f"{cls.key} train one policy at a time, so runs must be 1.")
        super().require_supported(settings, runs)
        if settings.features == "one_hot":
            raise InputError(
                f"{cls.key} are learnt by a network, which has one-hot inputs for categories. Drop features."
            )

    def require_request(self, controller: Any, request: CertificateConfig, seed: int | None) -> None:
        super().require_request(controller, request, seed)
        if request.episodes is not None:
            raise InputError(self.not_played.format("episodes"))

    def fingerprint(self) -> Fingerprint:
        return Fingerprint(None, None, {}, {}, {}, logs=self._kept_digest)

    @abstractmethod
    def digest(self) -> str:
        """Return a hash of all that training reads, and of what is held out."""

    @cached_property
    def _kept_digest(self) -> str:
        return self.digest()

"""The certificate: what fresh episodes say about each budget."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from rpgpd_torch.constraints import OutOfReach

Verdict = Literal["met", "violated", "undecided"]


@dataclass(frozen=True)
class Finding:
    """One constraint's part of a certificate.

    Attributes:
        lower, upper: Bounds on the expected total. Those of all constraints hold together.
        method: "binomial" and "betting" hold at any sample size; "approximate" has no such guarantee.
        share_over_budget: The share of single episodes on the wrong side of the budget.
        episodes_to_decide: If undecided, roughly how many episodes would decide; None if no number would.
        training_total, training_mean: The signal summed over all training episodes, and per episode.
    """

    name: str
    side: Literal["at_most", "at_least"]
    budget: float
    verdict: Verdict
    mean: float
    lower: float
    upper: float
    method: str
    share_over_budget: float
    episodes_to_decide: int | None = None
    training_total: float | None = None
    training_mean: float | None = None
    out_of_reach: OutOfReach | None = None

    def __str__(self) -> str:
        lines = [
            f"{self.name} {'<=' if self.side == 'at_most' else '>='} {self.budget:g}: {self.verdict}",
            f"mean {self.mean:.5g}, between {self.lower:.5g} and {self.upper:.5g} ({self.method} bounds)",
            f"{self.share_over_budget:.1%} of single episodes were beyond the budget, which is on the mean",
        ]
        if self.training_total is not None:
            lines.append(f"training spent {self.training_total:,.6g} in all, {self.training_mean:.4g} an episode")
        return "\n    ".join([*lines, *self.remarks()])

    def remarks(self) -> list[str]:
        """Return what the reader can do about the verdict."""
        lines = []
        if self.out_of_reach:
            lines.append(str(self.out_of_reach))
        elif self.episodes_to_decide:
            lines.append(f"about {self.episodes_to_decide:,} episodes would decide")
        elif self.verdict == "undecided":
            lines.append("the mean is exactly on the budget, so no number of episodes can show it is inside")
        if self.method == "approximate":
            lines.append("give an episode_range for bounds that hold at any sample size")
        return lines


@dataclass(frozen=True)
class Certificate:
    """Evidence from `episodes` fresh episodes of the frozen, sampling policy.

    Attributes:
        reward, reward_error: The mean return and its standard error. The confidence does not cover them.
    """

    confidence: float
    episodes: int
    reward: float
    reward_error: float
    constraints: tuple[Finding, ...]

    @property
    def verdict(self) -> Verdict:
        """Met if every constraint is, violated if any is, otherwise undecided."""
        verdicts = {each.verdict for each in self.constraints}
        if "violated" in verdicts:
            return "violated"
        return "undecided" if "undecided" in verdicts else "met"

    def to_dict(self) -> dict[str, Any]:
        """Return the certificate as plain values, ready for JSON."""
        return {"verdict": self.verdict, **asdict(self), "constraints": list(map(asdict, self.constraints))}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Certificate":
        """Read what `to_dict` returned."""
        findings = (
            Finding(**{**each, "out_of_reach": each["out_of_reach"] and OutOfReach(**each["out_of_reach"])})
            for each in values["constraints"]
        )
        return cls(values["confidence"], values["episodes"], values["reward"], values["reward_error"], tuple(findings))

    def __str__(self) -> str:
        return "\n  ".join(
            [
                f"Verdict: {self.verdict} ({self.confidence * 100:g}% confidence, {self.episodes:,} fresh episodes)",
                f"return {self.reward:.5g} (standard error {self.reward_error:.2g})",
                *map(str, self.constraints),
            ]
        )

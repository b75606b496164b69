"""What the checks can find, in words for the user."""

import warnings

import numpy as np

from rpgpd_torch.episodes import Episodes

_SEED_ADVICE = "Call super().reset(seed=seed), and draw every random number from self.np_random"

# These are valid. The certificate notes them.
UNSEEDED = (
    "reset() ignores its seed, or not all randomness follows from it, so runs cannot be repeated and trials use "
    "a single instance of it. The certificate holds if the episodes are truly random"
)
TWINS = (
    "every copy of the environment starts with the same random numbers ({}), so one copy plays all episodes in "
    f"sequence. That is right but slow. {_SEED_ADVICE}"
)
INTERFERENCE = (
    "an episode played alone differs from the same episode played beside another, as when all copies drive one "
    "simulator. So one episode is played at a time, which is right but slow. Each worker has a simulator of its own: "
    "try num_envs=1 with workers"
)
SHORT_FIRSTS = "the simulator shortens its first episodes after a reset, so each copy's first is passed over"

# These void the guarantee.
FIRSTS_UNKNOWN = (
    "the simulator seems to shorten its first episodes after a reset, and whole ones cannot be played instead. State "
    "its metadata['autoreset_mode'], and make the horizon its time limit"
)
CONSTANT_SEED = f"reset() gives every episode the same random numbers ({{}}), whatever its seed. {_SEED_ADVICE}"
MEMORY = (
    "the same seed and the same actions gave different episodes, depending on the episodes before. State outlives "
    "reset(), in the environment or in a signal. Reset all of it"
)
UNLIKE_COPIES = (
    "copies of the environment differ: one seed gives each another episode, so the result depends on num_envs. Draw "
    "what varies in reset(), or put the variants in a SyncVectorEnv"
)
TWIN_MEMBERS = f"members of the vector environment repeat each other's random numbers ({{}}). {_SEED_ADVICE}"
MEMBER_INTERFERENCE = (
    "an episode of the vector environment changes with the actions in its other copies, as when all drive one "
    "simulator. Pass a single environment, or use an AsyncVectorEnv"
)
RESTARTED = (
    "the environment ignores its seed and has been made again with the same random numbers ({}), so it repeats "
    f"episodes that this run has already used. {_SEED_ADVICE}; or make it with another seed, which for an "
    "EnvPool must differ by num_envs or more"
)
NOT_WHOLE = (
    "episodes go on beyond the horizon of {0.steps}, which was taken from the {0.source}, so only their beginnings are "
    "played. Give the horizon: the most steps in an episode"
)
ORDERED = (
    "the trial's totals of {} depend on the order of the episodes, so the episodes are not independent. State "
    "outlives reset(), or the copies share their randomness"
)


class EnvironmentWarning(UserWarning):
    """A check has found something in the environment."""


class Findings:
    """What is known of an environment so far.

    Attributes:
        seeded: Whether an episode follows from its seed and actions.
        counters: The numbers in it that build up over the episodes.
        suspects: Those of them that may be why a replay differs.
        stages, reference: How long the latest probe's scripts were run, and what they give; None if that varies.
        observations: A few of their observations, encoded.
        origin: The first states of the generators that ignore the seed, by path. Several are parted by spaces.
        notes: What is unusual, but valid.
        doubts: What voids the guarantee.
    """

    def __init__(self) -> None:
        self.seeded, self.counters, self.suspects = True, list[str](), list[str]()
        self.stages, self.observations, self.origin = 0, np.empty(0), dict[str, str]()
        self.reference: list[Episodes] | None = None
        self.notes, self.doubts, self._announced = list[str](), list[str](), {UNSEEDED}

    @property
    def can_replay(self) -> bool:
        return self.reference is not None and not self.doubts

    def announce(self) -> None:
        """Warn of what is new, other than a seed that is ignored."""
        for finding in self.notes + self.doubts:
            if finding not in self._announced:
                self._announced.add(finding)
                effect = " Until then, certificates carry no guarantee." if finding in self.doubts else ""
                warnings.warn(f"{finding}.{effect}", EnvironmentWarning, stacklevel=1)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str) -> None:
        if text not in self.doubts:
            self.doubts.append(text)

    def varies(self) -> None:
        """Take note that a replay gave another episode, and that no known generator is the cause."""
        if self.suspects:
            self.doubt(f"{MEMORY}, such as {', '.join(sorted({each.rpartition('.')[2] for each in self.suspects}))}")
        else:
            self.unseeded()

    def unseeded(self) -> None:
        self.seeded = False
        self.note(UNSEEDED)

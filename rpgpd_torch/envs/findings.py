"""What the checks can find, in words for the user."""

import warnings
from dataclasses import dataclass, field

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
NO_LAST_OBSERVATION = (
    "a signal reads next_observation, or the simulator, at an episode's end, when it may show the next episode. Return "
    "the last observation as info['final_obs'], state metadata['autoreset_mode'], or put the signal in info"
)
SPACES_CHANGED = "the environment's {}, so the policy is not one for it. Give it the same spaces in every episode"
ORDERED = (
    "the trial's totals of {} depend on the order of the episodes, so the episodes are not independent. State "
    "outlives reset(), or the copies share their randomness"
)


class EnvironmentWarning(UserWarning):
    """A check has found something in the environment."""


@dataclass
class Findings:
    """What is known of an environment so far.

    Attributes:
        seeded: Whether an episode follows from its seed and actions.
        counters: The numbers in it that build up over the episodes.
        suspects: Those of them that may be why a replay differs.
        notes: What is unusual, but valid.
        doubts: What voids the guarantee.
    """

    seeded: bool = True
    counters: list[str] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    _announced: set[str] = field(default_factory=lambda: {UNSEEDED})

    def announce(self) -> None:
        """Warn of what is new, other than a seed that is ignored."""
        messages = {each: f"{each}." for each in self.notes}
        messages |= {each: f"{each}. Until then, certificates carry no guarantee." for each in self.doubts}
        for finding, message in messages.items():
            if finding not in self._announced:
                self._announced.add(finding)
                warnings.warn(message, EnvironmentWarning, stacklevel=1)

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
        if self.seeded:
            self.seeded = False
            self.notes.append(UNSEEDED)

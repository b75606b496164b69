"""Install the lowest version of everything that pyproject.toml asks for, and use the product with them.

Run as `python3.11 scripts/lower_bounds.py`: the oldest Python has builds of the oldest packages. The commands run
first, with the core alone. Then the extras are added and tests run. It exits with 1 if anything failed.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
REQUIREMENT = re.compile(r"(?P<name>[\w.-]+(\[.*\])?)(>=(?P<lowest>[\d.]+))?(,<[\d.]+)?")
# What the tests need of the `dev` extra.
TEST_TOOLS = "hypothesis", "mo-gymnasium", "pytest", "pytest-xdist", "stable-baselines3"
# transformers needs a later version than the core does.
RAISED_BY_EXTRAS = "safetensors"

SHORT = "updates=3 certificate.episodes=20"
COMMANDS = [
    "--help",
    "sweep --help",
    "check frozen-lake",
    "solve paper-on-policy",
    f"train frozen-lake {SHORT} --out table",
    f"train lock {SHORT} workers=1 --out neural",
    "resume neural updates=5",
    "evaluate table constraints.hole.at_most=1",
    "report table",
    "export neural --format torch",
    f"sweep paper-on-policy tau=0.01,0.02 {SHORT} --workers 1",
]
# Those that lean most on other packages.
TESTS = [
    "tests/certification",
    "tests/cli",
    "tests/envs/test_gymnasium.py",
    "tests/data/test_reading.py",
    "tests/finite",
    "tests/models",
    "tests/runs",
    "tests/config",
]
SLOW_TESTS = ["tests/sources/test_workers.py"]
# Uses the extras that those tests do not. Ray is only imported.
EXTRAS = "import ray; from rpgpd_torch.tasks.digits import Digits; Digits().reset()"


def lowest_versions(requirements: Iterable[str]) -> dict[str, str]:
    """Return each requirement by its name, pinned to its lower bound if it states one."""
    pins = {}
    for requirement in requirements:
        parts = REQUIREMENT.fullmatch(requirement)
        if parts is None:
            sys.exit(f"pyproject.toml: cannot read the lower bound of '{requirement}'. Write it as name>=1.2,<2.")
        name, lowest = parts["name"], parts["lowest"]
        pins[name] = f"{name}=={lowest}" if lowest else requirement
    return pins


def install(python: Path, *arguments: str) -> None:
    print("pip install", *arguments, flush=True)
    if subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-compile", *arguments]).returncode:
        sys.exit("These versions cannot be installed together. Raise the bound that pip names above.")


def succeeds(python: Path, arguments: Sequence[str], directory: Path) -> bool:
    """Run Python on this checkout. Its output is shown only if it fails."""
    variables = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    result = subprocess.run([python, *arguments], cwd=directory, env=variables, capture_output=True, text=True)
    print("FAILED" if result.returncode else "ok    ", "python", *arguments, flush=True)
    if result.returncode:
        print(result.stdout, result.stderr, sep="\n", flush=True)
    return result.returncode == 0


def try_lowest_versions(environment: Path, scratch: Path) -> bool:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    core, tools = lowest_versions(project["dependencies"]), lowest_versions(extras.pop("dev"))
    optional = lowest_versions(each for extra in extras.values() for each in extra)

    python = environment / "bin" / "python"
    if not python.exists():
        venv.create(environment, with_pip=True)
    # torch goes first, so that no other package picks a different build of it.
    install(python, core["torch"])
    install(python, *core.values())
    results = [succeeds(python, ["-m", "rpgpd_torch", *each.split()], scratch) for each in COMMANDS]

    del core[RAISED_BY_EXTRAS]
    install(python, *core.values(), *optional.values(), *(tools[name] for name in TEST_TOOLS))
    pytest = ["-m", "pytest", "-q", "-n", "0", "--tb=short", "--disable-warnings"]
    results.append(succeeds(python, ["-c", EXTRAS], scratch))
    results.append(succeeds(python, [*pytest, *TESTS], ROOT))
    results.append(succeeds(python, [*pytest, "-m", "slow or not slow", *SLOW_TESTS], ROOT))
    return all(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--environment",
        type=Path,
        help="A scratch environment to install into and keep. It may already hold a CPU build of the lowest torch.",
    )
    chosen = parser.parse_args().environment
    if chosen and chosen.resolve() == (ROOT / ".venv").resolve():
        parser.error("this would downgrade the packages of .venv. Give another directory.")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        passed = try_lowest_versions((chosen or scratch / "environment").resolve(), scratch)
    if not passed:
        sys.exit("Something fails with the lowest versions: see above.")
    print("The lower bounds hold.")


if __name__ == "__main__":
    main()

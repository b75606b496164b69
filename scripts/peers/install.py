"""A virtual environment for a peer, whose pins would clash with ours."""

import subprocess
import sys
from pathlib import Path

import torch

PEERS = Path(__file__).parent


def installed(folder: Path, requirements: str, without_dependencies: list[str]) -> Path:
    """Make the environment in `folder` unless it is complete, and return its Python."""
    python, stamp = folder / "bin" / "python", folder / "installed"
    if not stamp.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        # torch goes first, so that no other package picks a different build of it.
        stages = [f"torch=={torch.__version__.partition('+')[0]}"], ["-r", str(PEERS / requirements)]
        for packages in (*stages, ["--no-deps", *without_dependencies]):
            command = [python, "-m", "pip", "install", "--quiet", "--prefer-binary", *packages]
            subprocess.run(list(map(str, command)), check=True, stdout=sys.stderr)
        stamp.touch()
    return python

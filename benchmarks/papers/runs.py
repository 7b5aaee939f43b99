"""Where long experiments keep their finished parts, so that a second call resumes."""

import os
import pathlib
from collections.abc import Callable
from typing import Any

import numpy as np

FOLDER = pathlib.Path(os.environ.get("JAXFW_RUNS", pathlib.Path(__file__).parent / ".runs"))


def save(path: pathlib.Path, *arrays: Any) -> None:
    """An interruption leaves no half-written file under this name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{os.getpid()}.npz")
    np.savez(partial, *arrays)
    partial.replace(path)


def kept(name: str, compute: Callable[[], Any]) -> np.ndarray:
    """The array that ``compute`` returns, now or in an earlier call."""
    if not (path := FOLDER / f"{name}.npz").exists():
        save(path, compute())
    return np.load(path)["arr_0"]

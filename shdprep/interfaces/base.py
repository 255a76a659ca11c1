"""What all steps share: a thread limit, work files, and a way to hand a clear error back."""

import logging
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, traits
from threadpoolctl import threadpool_limits

from shdprep.allocator import reuse_freed_memory
from shdprep.errors import ShdprepError
from shdprep.storage import storage_error

LOG = logging.getLogger("shdprep")
FAULT_FILE = "fault.pickle"
# By process. A full disk leaves no room for the file, which is for steps that run elsewhere.
FAULTS: list[ShdprepError] = []


def needed_file(description: str) -> File:
    return File(exists=True, mandatory=True, desc=description)


def needed_object(kind: type) -> traits.Instance:
    return traits.Instance(kind, mandatory=True)


class StepInputs(BaseInterfaceInputSpec):
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class Step(SimpleInterface):
    """Subclasses give `title` and `work`, which runs in the node's folder."""

    title = ""

    def work(self) -> None:
        raise NotImplementedError

    def load(self, name: str) -> Any:
        """The content of an input file, or None if that input is not connected."""
        path = getattr(self.inputs, name)
        return load_work_file(Path(path)) if path else None

    def store(self, **outputs: object) -> None:
        for name, content in outputs.items():
            self._results[name] = str(save_work_file(Path.cwd() / name, content))

    def _run_interface(self, runtime: Any) -> Any:
        reuse_freed_memory()
        if "torch" in sys.modules:
            sys.modules["torch"].set_num_threads(self.inputs.num_threads)
        started = time.perf_counter()
        try:
            with threadpool_limits(self.inputs.num_threads, user_api="blas"):
                self.work()
        except (ShdprepError, OSError) as error:
            # Nipype turns an exception into the text of its traceback, and loses its type.
            FAULTS.append(storage_error(error, Path.cwd()) if isinstance(error, OSError) else error)
            Path(FAULT_FILE).write_bytes(pickle.dumps(FAULTS[-1]))
            raise
        LOG.info("%s took %.1f s", self.title, time.perf_counter() - started)
        return runtime


def save_work_file(stem: Path, content: object) -> Path:
    """Arrays are kept uncompressed, so that they can be mapped."""
    is_array = isinstance(content, np.ndarray)
    path = stem.with_suffix(".npy" if is_array else ".pickle")
    with path.open("wb") as stream:
        if isinstance(content, np.ndarray):
            np.save(stream, content)
        else:
            pickle.dump(content, stream)
    return path


def load_work_file(path: Path) -> Any:
    if path.suffix == ".npy":
        return np.asarray(np.load(path, mmap_mode="c"))
    return pickle.loads(path.read_bytes())

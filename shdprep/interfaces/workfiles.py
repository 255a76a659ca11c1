"""The files that pass between steps: a pickle, then its arrays, which are mapped and not read."""

import mmap
import pickle
from pathlib import Path
from typing import TypeVar

import numpy as np

ALIGNMENT = 64
Content = TypeVar("Content")


def save_work_file(stem: Path, content: object) -> Path:
    arrays: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(content, protocol=5, buffer_callback=arrays.append)
    path = stem.with_suffix(".work")
    with path.open("wb") as stream:
        pickle.dump((outline, [array.raw().nbytes for array in arrays]), stream)
        for array in arrays:
            stream.write(bytes(-stream.tell() % ALIGNMENT))
            stream.write(array.raw())
    return path


def load_work_file(path: Path, kind: type[Content]) -> Content:
    with path.open("rb") as stream:
        outline, sizes = pickle.load(stream)
        end, mapped = stream.tell(), mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
    arrays = []
    for size in sizes:
        start = end + -end % ALIGNMENT
        arrays.append(np.frombuffer(mapped, np.uint8, size, start))
        end = start + size
    content = pickle.loads(outline, buffers=arrays)
    if not isinstance(content, kind):
        raise TypeError(f"{path} holds {type(content).__name__}, not {kind.__name__}")
    return content

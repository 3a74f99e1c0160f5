"""PyTorch's global settings that derivatives need, changed only for as long as a pass takes."""

import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any


class Override:
    """A context that solves in several threads can share. The last to leave restores all."""

    def __init__(self, change: Callable[[Any, ExitStack], None]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._change(sys.modules["torch"], self._undo)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


def _set(owner: Any, name: str, value: Any, undo: ExitStack) -> None:
    if (before := getattr(owner, name)) != value:
        setattr(owner, name, value)
        undo.callback(setattr, owner, name, before)


def _without_tf32(torch: Any, undo: ExitStack) -> None:
    """TF32 keeps ten bits, so f is too noisy to judge a step and B too wrong to make one.

    PyTorch 2.9 added other settings, and refuses to read the older ones if the two disagree. So the
    older are changed where they can be read, and the newer only where that was not enough.
    """
    cudnn = torch.backends.cudnn
    with suppress(RuntimeError):
        _set(cudnn, "allow_tf32", False, undo)
    with suppress(RuntimeError):
        if (before := torch.get_float32_matmul_precision()) != "highest":
            torch.set_float32_matmul_precision("highest")
            undo.callback(torch.set_float32_matmul_precision, before)
    newer = (cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul) if hasattr(cudnn, "conv") else ()
    for owner in newer:
        if owner.fp32_precision == "tf32":
            _set(owner, "fp32_precision", "ieee", undo)


FULL_PRECISION = Override(_without_tf32)
WITHOUT_CUDNN = Override(lambda torch, undo: _set(torch.backends.cudnn, "enabled", False, undo))

"""The GPU back ends: fused kernels, and CuPy array code in case those fail their check."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .array import ArrayBackend, run_formula
from .base import Backend, Vector
from .cuda_arrays import OnGpu, dense_to_gpu, is_device_array, to_host
from .cuda_kernels import GROUP, THREADS, Launcher, compile_kernels, resident_blocks
from .cuda_probe import summary
from .own_type import Pass, Sums
from .row_operations import RowPass, run_row_formula
from .verify import mismatches
from .verify_rows import row_mismatches

# Long runs spread the cost of a launch; bounded ones bound the formulas' temporaries.
_DEVICE_RUN = 1 << 22
_SHARE_OF_MEMORY = 1 / 3
# This size on two blocks needs a second grid stride and ends in a short group: all kernel paths.
_CHECK_BLOCKS = 2
_CHECK_SIZE = 3 * THREADS * GROUP + 3
# How CuPy begins its errors about a NumPy array where one of its own is needed, and the reverse.
_MIXED_ARRAYS = ("Implicit conversion to a NumPy array", "Unsupported type <class 'numpy.ndarray'>")


class CudaArrayBackend(Backend):
    """CuPy array code on one GPU, using that GPU's current stream."""

    def __init__(self, index: int, size: int, dtype: Any) -> None:
        import cupy

        super().__init__(size, dtype)
        self.xp = cupy
        self.device = f"cuda:{index}"
        self._index = index
        # Entered round every operation too, since a callable can leave another GPU current.
        self._gpu = OnGpu(index)
        with self._gpu:
            # Of the total, since what is free would differ from run to run.
            self.budget = int(_SHARE_OF_MEMORY * cupy.cuda.Device(index).mem_info[1])

    def launch(
        self, operation: str, vectors: tuple[Vector, ...], scalars: tuple[float, ...]
    ) -> tuple[float, ...]:
        with self._gpu:
            return run_formula(self.xp, _DEVICE_RUN, operation, vectors, scalars)

    def run_rows(
        self, operation: str, rows: int, arrays: tuple[Any, ...], scalars: tuple[float, ...] = ()
    ) -> None:
        with self._gpu:
            run_row_formula(self.xp, operation, rows, arrays, scalars)

    @contextmanager
    def activate(self, vectors_needed: int = 0) -> Iterator[None]:
        with self._gpu:
            stream = self.xp.cuda.get_current_stream()
            try:
                yield
            except self.xp.cuda.memory.OutOfMemoryError as error:
                # Amended and not replaced, to keep its type and whatever is attached to it.
                error.args = (f"{error} {self._memory_advice(vectors_needed)}",)
                raise
            except TypeError as error:
                if str(error).startswith(_MIXED_ARRAYS):
                    error.add_note(
                        f"On {self.device} the callables are given CuPy arrays, which do not mix "
                        "with NumPy's. Pass their data in args=, or move it with trgpu.to_device, "
                        "and make new arrays with trgpu.namespace(x)."
                    )
                raise
            finally:
                # `with stream` would not do: it ends on the last stream entered, not the last used.
                with self._gpu:
                    stream.use()

    def asarray(self, data: Any, name: str) -> Any:
        if _holds_device_array(data):
            parts = [self.asarray(part, name) for part in data]
            if len({part.shape for part in parts}) > 1:
                shapes = ", ".join(sorted({str(part.shape) for part in parts}))
                raise ValueError(f"{name} returned a sequence of unequal shapes: {shapes}")
            with self._gpu:
                return self.xp.stack(parts)
        if not is_device_array(data) and not hasattr(data, "__cuda_array_interface__"):
            data = np.asarray(data)
            if data.dtype.kind not in "biufc":
                raise TypeError(f"{name} must return real numbers, but returned dtype {data.dtype}")
        return dense_to_gpu(data, self._index)

    def to_host(self, array: Any) -> np.ndarray:
        return to_host(array)

    def from_host(self, array: Any) -> Any:
        with self._gpu:
            if is_device_array(array):
                return dense_to_gpu(array, self._index).astype(self.dtype, order="C")
            return self.xp.array(super().from_host(array))

    def contiguous(self, array: Any) -> Vector:
        if array.dtype != self.dtype or not array.flags.c_contiguous:
            array = self.from_host(array)
        return array.reshape(-1)

    def empty(self) -> Vector:
        with self._gpu:
            return super().empty()

    def zeros(self) -> Vector:
        with self._gpu:
            return super().zeros()

    def release_all(self) -> None:
        with self._gpu:
            self.xp.get_default_memory_pool().free_all_blocks()

    def _memory_advice(self, vectors_needed: int) -> str:
        vector = self.size * self.dtype.itemsize
        need = f"Each vector of {self.size:,} {self.dtype} values takes {_in_units(vector)}"
        if vectors_needed:
            need += (
                f", and this solve needs about {vectors_needed} of them, "
                f"{_in_units(vectors_needed * vector)}, besides what the callables use"
            )
        smaller = ", start from a float32 x0" if self.dtype == np.float64 else ""
        return f'{need}. Free memory on {self.device}{smaller}, or pass device="cpu".'


class FusedCudaBackend(CudaArrayBackend):
    """One kernel launch an operation."""

    kernels = "fused"

    def __init__(
        self, index: int, size: int, dtype: Any, compiled: dict[str, Any], most_blocks: int
    ) -> None:
        super().__init__(index, size, dtype)
        with self._gpu:
            self._launcher = Launcher(compiled, self.dtype, most_blocks)

    def launch(
        self, operation: str, vectors: tuple[Vector, ...], scalars: tuple[float, ...]
    ) -> tuple[float, ...]:
        return self.launch_all([(operation, vectors, scalars)])[0]

    def launch_all(self, passes: Sequence[Pass]) -> list[Sums]:
        with self._gpu:
            return self._launcher.run_all(passes)

    def run_rows(
        self, operation: str, rows: int, arrays: tuple[Any, ...], scalars: tuple[float, ...] = ()
    ) -> None:
        with self._gpu:
            self._launcher.run_rows(operation, rows, arrays, scalars)

    def row_sequence(self, passes: Sequence[RowPass]) -> Callable[[], None]:
        with self._gpu:
            launches = self._launcher.merged(passes)

        def run() -> None:
            with self._gpu:
                for launch in launches:
                    launch()

        return run


# By GPU and dtype: the kernels that passed their check, or None.
_checked: dict[tuple[int, np.dtype], dict[str, Any] | None] = {}
_checking = threading.RLock()


def cuda_backend(index: int, size: int, dtype: Any, warn: Callable[[str], None]) -> Backend:
    """The fused back end or, after one warning, array code if its kernels fail on this GPU."""
    plain = CudaArrayBackend(index, size, dtype)
    key = index, plain.dtype
    with plain.activate(), _checking:
        if key not in _checked:
            _checked[key], problem = _compile_and_check(*key)
            if problem:
                warn(
                    f"trgpu's {plain.dtype} kernels {problem}. "
                    f"The work stays on {plain.device}, in plain CuPy array code."
                )
        compiled = _checked[key]
        if compiled is None:
            return plain
        return FusedCudaBackend(index, size, dtype, compiled, resident_blocks(index))


def _compile_and_check(index: int, dtype: np.dtype) -> tuple[dict[str, Any] | None, str | None]:
    """(kernels, None), or (None, the reason that they cannot be used)."""
    stage = "could not be compiled"
    try:
        compiled = compile_kernels(dtype)
        stage = "could not be checked"
        fused = FusedCudaBackend(index, _CHECK_SIZE, dtype, compiled, _CHECK_BLOCKS)
        # Against NumPy, since CuPy would take seconds to compile the same formulas.
        wrong = mismatches(fused, ArrayBackend(_CHECK_SIZE, dtype), [_CHECK_SIZE])
        wrong += row_mismatches(fused)
    except MemoryError:
        raise  # This says nothing of the kernels, so the next solve tries again.
    except Exception as error:  # CuPy's compile, driver and runtime errors share no closer base.
        return None, f"{stage} ({summary(error)})"
    if wrong:
        return None, f"disagree with array code in {', '.join(wrong)}"
    return compiled, None


def _holds_device_array(data: Any) -> bool:
    return isinstance(data, list | tuple) and any(
        is_device_array(part) or _holds_device_array(part) for part in data
    )


def _in_units(byte_count: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if byte_count < 999.5:
            return f"{byte_count:.3g} {unit}"
        byte_count /= 1000
    return f"{byte_count:,.1f} GB"

"""The emulated machine: its devices, streams and memory, and the counts of what it was asked."""

import dataclasses
import threading
import weakref

import numpy as np


@dataclasses.dataclass
class Counters:
    launches: int = 0  # Of raw kernels.
    array_operations: int = 0  # Each is at least one launch of a kernel of CuPy's own.
    synchronisations: int = 0
    allocations: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    compilations: int = 0
    pool_releases: int = 0
    conversions: int = 0  # Of a sparse matrix to another format.

    def snapshot(self):
        return dataclasses.replace(self)

    def __sub__(self, earlier):
        return Counters(**{name: now - getattr(earlier, name) for name, now in vars(self).items()})


class Current(threading.local):
    """As in CUDA, each thread has its own current device, and a current stream on each device."""

    def __init__(self):
        self.device = 0
        self.has_context = False
        self.devices_left = []
        self.streams = {}
        self.streams_entered = {}


class Machine:
    def __init__(self, devices, multiprocessors, is_emulated=True):
        self.devices = devices
        self.multiprocessors = multiprocessors
        # If not, launches are served by the CPU's kernels, which is a thousand times quicker.
        self.is_emulated = is_emulated
        # The devices on which this process has a context, and those that are another's.
        self.contexts, self.taken = set(), set()
        self.counters = Counters()
        self.current = Current()
        self.bytes_in_use = 0
        # What it says that it has, and what is really to be had.
        self.total_memory, self.memory_limit = 6 * 2**30, float("inf")
        # CuPy's own kernels that have run, each of which a new machine would have to compile.
        self.cupy_kernels = set()
        # The arrays whose addresses have been asked for, which a kernel may find in a table.
        self.pointed_at = weakref.WeakValueDictionary()
        self.queues = set()  # Each (device, stream) that has been given work.

    def set_device(self, device):
        """Since CUDA 12, cudaSetDevice makes a context at once."""
        if not 0 <= device < self.devices:
            raise CUDARuntimeError(101)
        if device in self.taken:
            raise CUDARuntimeError(46)
        self.current.device, self.current.has_context = device, True
        self.contexts.add(device)

    def enqueue(self):
        self.set_device(self.current.device)
        self.queues.add((self.current.device, get_current_stream()))


_machine = None


def machine():
    return _machine


def plug_in(new):
    """Make ``new`` the machine, and return the one that was."""
    global _machine
    old, _machine = _machine, new
    return old


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class OutOfMemoryError(MemoryError):
    pass


class Allocation:
    """Memory on the current device, held for as long as any view of it is."""

    size = 0

    def __init__(self, size):
        self.machine = machine()
        self.device = self.machine.current.device
        self.machine.set_device(self.device)
        if self.machine.bytes_in_use + size > self.machine.memory_limit:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes.")
        self.size = size
        self.machine.bytes_in_use += size
        self.machine.counters.allocations += 1

    def __del__(self):
        self.machine.bytes_in_use -= self.size


class MemoryPool:
    def free_all_blocks(self):
        machine().counters.pool_releases += 1


def dirty(shape, dtype=float, order="C"):
    """A pool hands back used memory. All ones is NaN, which spoils any sum that reads it."""
    array = np.empty(shape, dtype, order)
    array.ravel("K").view(np.uint8)[:] = 0xFF
    return array


class Device:
    def __init__(self, device=None):
        self.id = machine().current.device if device is None else int(device)

    def use(self):
        machine().set_device(self.id)
        return self

    def __enter__(self):
        left = machine().current.device
        self.use()
        machine().current.devices_left.append(left)
        return self

    def __exit__(self, *exception):
        machine().set_device(machine().current.devices_left.pop())

    def synchronize(self):
        machine().counters.synchronisations += 1

    @property
    def mem_info(self):
        return machine().total_memory - machine().bytes_in_use, machine().total_memory

    @property
    def attributes(self):
        return {"MultiProcessorCount": machine().multiprocessors}


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self.device_id = -1 if null else machine().current.device

    def use(self):
        current = machine().current
        if self.device_id not in (-1, current.device):
            raise RuntimeError("The stream was created on another device than the current one")
        current.streams[current.device] = self
        return self

    def __enter__(self):
        self._entered().append(self.use())
        return self

    def __exit__(self, *exception):
        self._entered().pop()
        self._entered()[-1].use()

    def synchronize(self):
        machine().counters.synchronisations += 1

    def _entered(self):
        current = machine().current
        return current.streams_entered.setdefault(current.device, [Stream.null])


Stream.null = Stream(null=True)


def get_current_stream():
    current = machine().current
    return current.streams.get(current.device, Stream.null)

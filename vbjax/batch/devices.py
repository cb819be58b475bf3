"""Choose where kernels are built and run. A target is a device, a precision and a size limit."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import NamedTuple

import jax
import numpy as np

from vbjax.core.forks import refuse_forked
from vbjax.errors import InputError, listing

THREADS_PER_DEVICE = 2
"""While a device works on one thread's chunk, the other's is read and sent."""
ASSUMED_MEMORY = 2**30
"""The bytes of a device that does not report its memory."""
FEWEST_ACCELERATOR_ITEMS = 16


class Target(NamedTuple):
    """Where a kernel is built and run.

    The host is a lone CPU device. Its work is sized to the cache, so it leaves both limits at 0.
    Any other target counts as an accelerator, even one of several CPU devices.

    Attributes:
        device: A device of JAX, or None for its default.
        precision: "float64" or "float32".
        most_items: The most items that an accelerator takes at a time.
        memory_bytes: How much of an accelerator's memory a kernel may plan with.
    """

    device: jax.Device | None = None
    precision: str = "float64"
    most_items: int = 0
    memory_bytes: int = 0

    @property
    def is_host(self) -> bool:
        """Whether this is the host, and no accelerator."""
        return self.most_items == 0

    @property
    def is_cpu(self) -> bool:
        """Whether XLA compiles for a CPU here."""
        return self.device is None or self.device.platform == "cpu"

    @property
    def is_float64(self) -> bool:
        """Whether kernels compute in double precision here."""
        return self.precision == "float64"

    @property
    def allows_numpy(self) -> bool:
        """Whether NumPy computes on the same processor, and at the same precision."""
        return self.is_host and self.is_float64

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Make this the `current` target of this thread, and have JAX follow it."""
        token = _current.set(self)
        try:
            with (
                jax.default_device(self.device),
                jax.enable_x64(self.is_float64),
                # By default a GPU rounds the factors of a float32 product to about three digits.
                nullcontext() if self.is_float64 else jax.default_matmul_precision("highest"),
                # An item whose numbers are not finite says so by its status.
                np.errstate(all="ignore"),
            ):
                yield
        finally:
            _current.reset(token)


_current: ContextVar[Target] = ContextVar("target")


def current() -> Target:
    """Return the target for which this thread builds kernels, or on which it runs them."""
    return _current.get(Target())


def host() -> Target:
    """Return the CPU in double precision, even where JAX would choose a GPU."""
    cpus = _devices_of_kind("cpu")
    return Target(cpus[0] if cpus else None)


def make_targets(device: object, precision: str, count: int, most_items: int) -> list[Target]:
    """Return the host, or a target on each accelerator that the option `device` names.

    An accelerator is sized for its share of `count` items, up to about `most_items` at a time.
    """
    found = find_devices(device)
    if len(found) == 1 and found[0].platform == "cpu":
        return [Target(found[0], precision)]
    items_per_thread = count // len(found) // THREADS_PER_DEVICE
    share = max(min(items_per_thread, most_items), FEWEST_ACCELERATOR_ITEMS)
    # Rounding up to a power of two lets batches of nearly one size share a compilation.
    share = 1 << (share - 1).bit_length()
    return [
        Target(accelerator, precision, share, memory_bytes=_memory_of(accelerator) // 4)
        for accelerator in found
    ]


def find_devices(device: object) -> list[jax.Device]:
    """Return the devices that the option `device` names.

    It is "cpu", "gpu", "gpu:1", several of these with commas, a device of JAX, or a list of any of
    those. None stands for JAX's default.
    """
    if device is None:
        default = jax.config.jax_default_device  # type: ignore[attr-defined, unused-ignore]
        return find_devices(jax.default_backend() if default is None else default)
    if isinstance(device, jax.Device):
        return [device]
    if isinstance(device, str) and "," in device:
        return find_devices(device.split(","))

    found: list[jax.Device] = []
    if isinstance(device, str):
        found = _devices_named(device)
    elif isinstance(device, list | tuple):
        for entry in device:
            found += find_devices(entry)
    if not found:
        raise InputError(
            f"There is no device {device!r}. JAX has {listing(_device_names())}. For an NVIDIA "
            'GPU, run in a clone of vbjax: pip install ".[cuda]"'
        )
    return list(dict.fromkeys(found))


def _devices_named(name: str) -> list[jax.Device]:
    """Return the devices of a name such as "gpu" or "gpu:1". Plain "cpu" is only the first CPU."""
    kind, _, number = name.strip().lower().partition(":")
    found = _devices_of_kind(kind)
    if number:
        return [device for index, device in enumerate(found) if str(index) == number]
    return found[:1] if kind == "cpu" else found


def _device_names() -> list[str]:
    """List the CPUs and the devices of JAX's default backend, as the option `device` names them."""
    names = []
    for kind in dict.fromkeys(["cpu", jax.default_backend()]):
        names += [f"{kind}:{index}" for index in range(len(_devices_of_kind(kind)))]
    return names


def _devices_of_kind(kind: str) -> list[jax.Device]:
    """Return this process's devices of a backend, or none if JAX lacks that backend."""
    refuse_forked()
    if not kind:
        return []
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        return []


def _memory_of(device: jax.Device) -> int:
    """Return the bytes that JAX may use on a device."""
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", ASSUMED_MEMORY)

"""Where a kernel is built and run: a device, a precision, and the room that it may take."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from vbjax.core.forks import refuse_forked
from vbjax.errors import InputError, listing

THREADS_A_DEVICE = 2
"""While a device works on one thread's chunk, the other's is read and sent."""
ASSUMED_MEMORY = 2**30
"""The bytes of a device that does not tell."""


class Target(NamedTuple):
    """On the host, tiles are sized to the cache. On an accelerator, `items` and `memory` limit."""

    device: Any = None
    precision: str = "float64"
    items: int = 0
    memory: int = 0

    @property
    def is_host(self) -> bool:
        return not self.items

    @property
    def allows_numpy(self) -> bool:
        """Whether NumPy computes on the same processor, and at the same precision."""
        return self.is_host and self.precision == "float64"

    @property
    def is_cpu(self) -> bool:
        return self.device is None or self.device.platform == "cpu"

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Make this the `current` place of this thread."""
        token, double = _current.set(self), self.precision == "float64"
        try:
            with (
                jax.default_device(self.device),
                jax.enable_x64(double),
                # By default a GPU rounds the factors of a float32 product to about three digits.
                nullcontext() if double else jax.default_matmul_precision("highest"),
                np.errstate(all="ignore"),
            ):
                yield
        finally:
            _current.reset(token)


_current: ContextVar[Target] = ContextVar("place")


def current() -> Target:
    """The place for which kernels are being built, or in which they run."""
    return _current.get(Target())


def host() -> Target:
    """The CPU in double precision, even where JAX would choose a GPU."""
    return Target(next(iter(_devices("cpu")), None))


def make_places(device: Any, precision: str, count: int, most: int) -> list[Target]:
    """The host, or a place on each accelerator for its share of `count` items, up to `most`."""
    devices = find_devices(device)
    if len(devices) == 1 and devices[0].platform == "cpu":
        return [Target(devices[0], precision)]
    # Powers of two let batches of nearly one size share a compilation.
    share = 1 << (max(min(count // len(devices) // THREADS_A_DEVICE, most), 16) - 1).bit_length()
    return [Target(one, precision, share, _memory(one) // 4) for one in devices]


def find_devices(device: Any) -> list[Any]:
    """The devices of "cpu", "gpu", "gpu:1", several with commas, JAX's own, or a list of these."""
    if device is None:
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        return find_devices(jax.default_backend() if chosen is None else chosen)
    if isinstance(device, jax.Device):
        return [device]
    if isinstance(device, str) and "," not in device:
        kind, _, number = device.strip().lower().partition(":")
        found = _devices(kind)
        if number:
            found = [one for i, one in enumerate(found) if str(i) == number]
        if found:
            return found[:1] if kind == "cpu" else found
    elif isinstance(device, str | list | tuple) and device:
        parts = device.split(",") if isinstance(device, str) else device
        return list(dict.fromkeys(one for part in parts for one in find_devices(part)))
    kinds = dict.fromkeys(["cpu", jax.default_backend()])
    there = [f"{kind}:{i}" for kind in kinds for i in range(len(_devices(kind)))]
    raise InputError(
        f"There is no device {device!r}. JAX has {listing(there)}. For an NVIDIA GPU, run in a "
        'clone of vbjax: pip install ".[cuda]"'
    )


def _devices(kind: str) -> list[Any]:
    refuse_forked()
    try:
        return jax.local_devices(backend=kind) if kind else []
    except RuntimeError:
        return []


def _memory(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY)

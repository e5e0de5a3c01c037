"""Connects the ranks with a gloo group of our own, which has our timeout."""

import contextlib
import functools
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from .._console import log
from .._errors import HogBatchError
from .._machine import is_one_of_several_ranks
from .launcher import rendezvous_host, warn_of_other_launchers

# Ranks may start far apart: a user's script can do anything before it trains.
_ARRIVAL = timedelta(minutes=30)
_SILENT_SECONDS = 10


@functools.cache
def _torchrun_store() -> tuple[dist.Store, int, int]:
    if not (host := rendezvous_host()):
        return next(dist.rendezvous("env://", timeout=_ARRIVAL))
    store = dist.TCPStore(*host, is_master=False, timeout=_ARRIVAL)
    job, rank, size = (os.environ[name] for name in ("TORCHELASTIC_RUN_ID", "RANK", "WORLD_SIZE"))
    return dist.PrefixStore(job, store), int(rank), int(size)


def _fresh_prefix(store: dist.Store, rank: int, size: int) -> str:
    """A name that all ranks agree on, and that no earlier attempt has used.

    After a restart, torchrun's store can still hold the addresses of dead processes, and its
    restart count can differ between nodes. So each rank asks with a random question, and only the
    rank 0 of this attempt can have answered that.

    It returns once all ranks are here, since gloo would wait for them only for `sync.timeout`.
    """
    own = uuid.uuid4().hex
    if rank > 0:
        store.set(f"question/{rank}", own)
        prefix = store.get(f"answer/{own}").decode()
        store.set(f"{prefix}/heard/{rank}", "")
        store.wait([f"{prefix}/all here"], _ARRIVAL)
        return prefix
    waiting, deadline = set(range(1, size)), time.monotonic() + _ARRIVAL.total_seconds()
    while waiting := {other for other in waiting if not store.check([f"{own}/heard/{other}"])}:
        if time.monotonic() > deadline:
            raise RuntimeError(f"ranks {sorted(waiting)} did not arrive")
        for other in waiting:
            if store.check([f"question/{other}"]):
                store.set(f"answer/{store.get(f'question/{other}').decode()}", own)
        time.sleep(0.01)
    store.set(f"{own}/all here", "")
    return own


def _torchrun_group(timeout: timedelta) -> Any:
    try:
        shared, rank, size = _torchrun_store()
        store = dist.PrefixStore("hogbatch", shared)
        own_store = dist.PrefixStore(_fresh_prefix(store, rank, size), store)
        return dist.ProcessGroupGloo(own_store, rank, size, timeout)
    except (RuntimeError, ValueError) as error:
        raise HogBatchError(
            f"The ranks cannot connect ({str(error).splitlines()[0]}). Start them with torchrun, "
            "and set GLOO_SOCKET_IFNAME to the network interface that joins the nodes."
        ) from None


@contextlib.contextmanager
def _saying_what_we_wait_for() -> Iterator[None]:
    message = (
        f"Waiting up to {_ARRIVAL.seconds // 60} minutes for the other ranks of this job to start "
        "training too. To train on this rank alone, set distributed=false."
    )
    timer = threading.Timer(_SILENT_SECONDS, log.warning, [message])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextlib.contextmanager
def connect(seconds: float) -> Iterator[Callable[[], Any] | None]:
    """A function that opens a connection to all ranks, or None if this process is alone.

    A process group that the user set up is left as it was.
    """
    timeout = timedelta(seconds=seconds)
    has_users_group = dist.is_available() and dist.is_initialized()
    if not (dist.get_world_size() > 1 if has_users_group else is_one_of_several_ranks()):
        if "TORCHELASTIC_RUN_ID" not in os.environ:
            warn_of_other_launchers()
        yield None
        return
    with contextlib.ExitStack() as stack:

        def open_connection() -> Any:
            with _saying_what_we_wait_for():
                if not has_users_group:
                    return _torchrun_group(timeout)
                group: Any = dist.new_group(backend="gloo", timeout=_ARRIVAL)
            stack.callback(dist.destroy_process_group, group)
            group.set_timeout(timeout)
            return group

        yield open_connection

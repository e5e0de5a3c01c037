"""What we can learn of the program that started this process.

Note [Stale master]
When a node is lost or joins, torchrun may choose another rank 0, but it goes on giving the other
workers the MASTER_ADDR of the first. They would wait there for ever. So where there is a rendezvous
host, which no job outlives, the ranks meet in its store. Only torchrun's arguments name that host.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from .._console import log

_TORCHRUN = ("torchrun", "torch.distributed.run")
_DEFAULT_RENDEZVOUS_PORT = 29400
_SIZES = {"SLURM_STEP_NUM_TASKS": "srun", "OMPI_COMM_WORLD_SIZE": "mpirun", "PMI_SIZE": "mpirun"}


def _commands_of_ancestors() -> Iterator[list[str]]:
    process = os.getppid()
    with contextlib.suppress(OSError):
        while process:
            folder = Path(f"/proc/{process}")
            yield os.fsdecode((folder / "cmdline").read_bytes()).split("\0")[:-1]
            process = int((folder / "stat").read_bytes().rpartition(b")")[2].split()[1])


def _torchrun_arguments() -> list[str] | None:
    for command in _commands_of_ancestors():
        names = [os.path.basename(word) for word in command]
        if names and names[0].startswith("python"):
            for place, name in enumerate(names):
                if name in _TORCHRUN:
                    return command[place + 1 :]
    return None


def rendezvous_host() -> tuple[str, int] | None:
    """The host and port of torchrun's c10d rendezvous, if it has one. See Note [Stale master]."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or not (arguments := _torchrun_arguments()):
        return None
    from torch.distributed.elastic.rendezvous.utils import parse_rendezvous_endpoint
    from torch.distributed.run import parse_args

    options = parse_args(arguments)
    if (
        options.standalone
        or options.rdzv_backend != "c10d"
        or "store_type=file" in options.rdzv_conf
    ):
        return None
    host, port = parse_rendezvous_endpoint(options.rdzv_endpoint, _DEFAULT_RENDEZVOUS_PORT)
    return (host, port) if port else None


def warn_of_other_launchers() -> None:
    for variable, launcher in _SIZES.items():
        size = os.environ.get(variable, "")
        if size.isdecimal() and int(size) > 1:
            log.warning(
                f"{launcher} has started {size} processes, and each will train a model of its own. "
                "To train one together, let it start torchrun on each node: see "
                "docs/distributed.md. If each is meant to train alone, set distributed=false."
            )
            return

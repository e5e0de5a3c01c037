"""The torchrun lines of the manual, which must work on every torch that we support."""

import re
import shlex

import pytest
from helpers import ROOT
from torch.distributed.run import parse_args

PAGE = (ROOT / "docs/distributed.md").read_text().replace("\\\n", "")
CODE = "".join(re.findall(r"^```(?:ba)?sh\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE))
# Add one only after checking that torch 2.9 has it.
OPTIONS_OF_OLDEST_TORCH = {
    *("--standalone", "--nnodes", "--nproc-per-node", "--max-restarts", "--no-python", "-m"),
    *("--rdzv-backend", "--rdzv-endpoint", "--rdzv-id", "--rdzv-conf"),
}


@pytest.mark.parametrize("line", re.findall(r"torchrun (.*)", CODE))
def test_torchrun_takes_the_line(line):
    words = shlex.split(line)
    options = parse_args(words)
    assert "hogbatch_torch train" in " ".join(
        [options.training_script, *options.training_script_args]
    )
    own = words[: words.index(options.training_script)]
    assert {word for word in own if word.startswith("-")} <= OPTIONS_OF_OLDEST_TORCH

"""The posterior stays exact with the rows in chunks, on several devices and in two processes."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

from nlpmix_jax.infer.inputs import read_data
from nlpmix_jax.samplers.model import assemble
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.chains import assert_exact_posterior, run_chains
from tests.support.exact import POSTERIORS, family_of, weights_of

pytestmark = pytest.mark.slow


def run_processes(*argument_lists):
    command = [sys.executable, "-m", "tests.support.on_devices"]
    options = {"cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([*command, *arguments], **options) for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [output[output.index("checksum") :].splitlines()[0] for output in outputs]


def test_rows_in_padded_chunks():
    case = POSTERIORS["static_poisson_normal"]
    frame = read_data(case["data"])
    model = assemble(
        frame, family_of(case).bind(frame), weights_prior(weights_of(case)), chunk_size=2
    )
    draws = run_chains(TelescopingSampler(True, True), model, num_chains=96, num_samples=1000)
    assert_exact_posterior(case["result"], draws.num_clusters, draws.num_components, draws.labels)


def test_chains_and_rows_on_four_devices():
    assert run_processes([])


@pytest.mark.exhaustive
@pytest.mark.parametrize("move", ["split_merge", "regrow", "reseat"])
def test_a_move_alone_with_rows_on_two_devices(move):
    assert run_processes([move])


@pytest.mark.exhaustive
def test_rows_in_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    first, second = run_processes([port, "0"], [port, "1"])
    assert first == second

"""Data with known structure, and direct formulas to test against."""

import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from html.parser import HTMLParser
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.common import free_port as free_port
from benchmarks.designs import lowest_cosine as lowest_cosine
from benchmarks.designs import outer as outer
from hsparafac import FitWarning
from hsparafac.cli import main

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests/stored"
HOSTILE = "<script>document.title='run'</script> $\\x$ &"
doubtful = pytest.mark.filterwarnings("ignore::hsparafac.FitWarning")


def trilinear(shape, rank, noise=0.01, seed=0):
    """An array with non-negative factors and noise of this size relative to its own."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((length, rank)) ** 2 + 0.02 for length in shape]
    array = outer(factors)
    return array + noise * array.std() * rng.standard_normal(shape), factors


def direct_loss(model, array, sigma=1.0, cutoff=np.inf):
    """The (Huber) loss over the observed values."""
    distance = np.abs((np.asarray(array) - outer(model.factors)) / sigma)
    inner = np.minimum(distance, cutoff)
    return np.nansum(inner * (2 * distance - inner))


def poisson_by_hand(array):
    """Each value divided by the root of its three means, and that divisor."""
    divisor = 1.0
    for axis in range(array.ndim):
        others = tuple(other for other in range(array.ndim) if other != axis)
        divisor = divisor * np.sqrt(np.nanmean(array, axis=others, keepdims=True))
    return array / divisor, divisor


def moved(profile, shift, reach):
    """A profile with `reach` values beyond each end, shifted and cut to the window."""
    length = len(profile) - 2 * reach
    return np.interp(np.arange(length) - shift, np.arange(-reach, length + reach), profile)


def counting(array, chunks):
    """A dask array, and a counter of how often each of its chunks is made."""
    reads = Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    return da.from_array(array, chunks).map_blocks(
        read, meta=array[(slice(0),) * array.ndim]
    ), reads


@contextmanager
def small_budget(size="400kB"):
    """Make a test-sized cube count as large: many blocks, many tasks, nothing loaded."""
    with dask.config.set({"hsparafac.memory": size}):
        yield


def run(*arguments, fails=False):
    """The output of a command. A failure must be one message, without a traceback."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    assert result.output.count("Error:") == fails
    return result.output


def tags(html):
    elements, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: elements.append((tag, dict(attributes)))
    parser.feed(html)
    return elements


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


@contextmanager
def process(*arguments):
    started = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    try:
        yield started
    finally:
        started.kill()
        started.wait()


@contextmanager
def mock_s3():
    """The storage options of an S3 server on loopback."""
    port = free_port()

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with process("moto.server", "-H", "127.0.0.1", "-p", port):
        wait_for(listening)
        yield {"endpoint_url": f"http://127.0.0.1:{port}", "key": "test", "secret": "test"}


@contextmanager
def warns_with(*codes):
    """Expect fit warnings with these codes and no others. Their words may change."""
    with pytest.warns(FitWarning) as caught:
        yield caught
    assert set(codes_of(caught)) == set(codes), codes_of(caught)


def codes_of(caught):
    return [warning.message.code for warning in caught if warning.category is FitWarning]


def text_of(model, code):
    """The text of a model's one warning with this code, for the numbers and options in it."""
    (text,) = (
        text
        for text, other in zip(model.warnings, model.warning_codes, strict=True)
        if other == code
    )
    return text


def cosine(first, second):
    first, second = (np.nan_to_num(np.asarray(each, float)).ravel() for each in (first, second))
    return first @ second / np.linalg.norm(first) / np.linalg.norm(second)


def spectrum_of(model, name):
    return model.loadings["wavelength"].values[:, model.names.index(name)]

"""A stress run keeps its rows on the device, and can share out its exact checks."""

import dataclasses
import types

import jax
import numpy as np
import pytest

from jaxcover import stress
from jaxcover.stress import runner
from jaxcover.stress.chunk import Numbering
from tests.stress import broken
from tests.stress.test_validity import careless


def test_a_numbering_agrees_with_the_list_of_its_rows():
    numbering = Numbering(first=640, periods=5, residues=(3, 4, 30))
    listed = [number for number in range(640, 800) if number % 32 in (3, 4, 30)]
    assert numbering.numbers(np.arange(15)).tolist() == listed
    assert numbering.places(listed).tolist() == list(range(15))
    assert list(filter(numbering.has, range(2000))) == listed
    for numbers in (range(2000), range(644, 707), range(645, 708), range(10), range(900, 999)):
        assert numbering.count_within(numbers) == sum(number in numbers for number in listed)


@pytest.mark.parametrize(
    ("platform", "statistics", "terms"),
    [
        ("cpu", None, 2**19),
        ("gpu", None, 2**19),
        ("gpu", {"bytes_limit": 6 * 10**9}, 2**22),
        ("gpu", {"bytes_limit": 10**12}, 2**26),
    ],
)
def test_a_chunk_follows_the_devices_memory(platform, statistics, terms):
    device = types.SimpleNamespace(platform=platform, memory_stats=lambda: statistics)
    assert runner.default_chunk_terms(device) == terms


@pytest.mark.slow
def test_only_a_flag_for_each_row_and_the_wanted_rows_go_to_the_host(monkeypatch, tmp_path):
    copied, fetch, size = [], jax.device_get, 2**16

    def counting(tree):
        copied.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        return fetch(tree)

    monkeypatch.setattr(jax, "device_get", counting)
    options = {"terms": 4, "dtype": "float32", "rule": "violation", "cases_folder": tmp_path}
    report = stress.run(3 * size, separator=broken.never_deepest, chunk_size=size, **options)
    assert (report.failures, report.exact_rows - report.suspects) == (0, 258)
    assert sum(copied) < 2 * report.rows


@pytest.mark.slow
def test_child_processes_find_the_same_faults(monkeypatch, tmp_path):
    def run():
        options = {"terms": 4, "dtype": "float64", "max_failures": 40, "cases_folder": tmp_path}
        return dataclasses.replace(stress.run(300, separator=careless, **options), seconds=0)

    alone = run()
    monkeypatch.setattr(runner, "_is_on_accelerator", lambda: True)
    monkeypatch.setattr(runner, "processes_beside_an_accelerator", lambda: 2)
    assert run() == alone
    assert alone.failures == 40

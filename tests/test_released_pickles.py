"""What a release pickled still loads, and answers as it did."""

import lzma
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.released.make import answer

FILES = sorted((Path(__file__).parent / "released").glob("*.pickle.xz"))


def load(name):
    (path,) = (path for path in FILES if path.name == f"{name}.pickle.xz")
    return pickle.loads(lzma.decompress(path.read_bytes()))


@pytest.mark.parametrize("name", [path.name.partition(".")[0] for path in FILES])
def test_a_released_pickle_answers_as_it_did_and_can_be_pickled_again(name):
    thing, expected = load(name)
    for each in (thing, pickle.loads(pickle.dumps(thing))):
        with torch.no_grad():
            assert_close(answer(each), expected, rtol=1e-4, atol=1e-5)


def test_a_released_study_still_recommends_what_it_did():
    # Its models follow from its table, and so are today's.
    assert load("study")[0].recommend().inputs == pytest.approx(load("recommendation")[0].inputs, abs=0.1)

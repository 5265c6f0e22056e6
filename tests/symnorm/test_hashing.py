import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from symnorm import SymnormError
from symnorm.hashing import hash_keys

EDGES = [0, 1, 9, 10, 10**8 - 1, 10**8, 10**16, 2**53, 2**63, 10**19, 2**64, 10**20, 2**65, 10**70]
integers = st.builds(
    lambda edge, offset, sign: sign * (edge + offset),
    st.sampled_from(EDGES),
    st.integers(-2, 2),
    st.sampled_from([1, -1]),
) | st.integers(-(2**66), 2**66)
texts = st.text("0123456789-\0a/: é\ud800", max_size=22) | st.text(min_size=60, max_size=70)
keys = integers | texts | st.binary(max_size=20)


def spelling(key):
    return key if isinstance(key, bytes) else str(key).encode("utf-8", "surrogatepass")


@given(st.lists(integers, min_size=1))
def test_an_integer_is_one_key_however_it_is_written(numbers):
    hashes = hash_keys(numbers, 5).tolist()
    assert hash_keys(list(map(str, numbers)), 5).tolist() == hashes
    assert hash_keys(list(map(spelling, numbers)), 5).tolist() == hashes


@given(st.lists(keys) | st.lists(texts))
def test_a_hash_depends_on_the_spelling_alone_and_tells_spellings_apart(batch):
    hashes = hash_keys(batch, 5).tolist()
    assert hashes == [hash_keys([spelling(key)], 5)[0] for key in batch]
    assert len(set(hashes)) == len(set(map(spelling, batch)))


def test_lookalikes_are_different_keys():
    lookalikes = [
        42,
        "042",
        "+42",
        " 42",
        "42 ",
        "42.0",
        "4_2",
        "٤٢",
        "42\0",
        "\00042",
        -42,
        0,
        "-0",
        "00",
        "-",
        "",
    ]
    lookalikes += ["\0", "\0\0", -1, 2**64 - 1, 2**64, 2**64 + 42, 2**53, 2**53 + 1, 10**5000, 10**5000 + 1]
    assert len(set(hash_keys(lookalikes, 5).tolist())) == len(lookalikes)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i4", ">i4", "i8", "u8"])
def test_integer_arrays_hash_as_their_numbers(dtype):
    limits = np.iinfo(dtype)
    numbers = [limits.min, 0, 1, 42, limits.max]
    array = np.array(numbers, dtype)
    assert hash_keys(array, 5).tolist() == hash_keys(list(map(str, numbers)), 5).tolist()
    assert array.tolist() == numbers


class Column(list):
    def __array__(self, dtype=None, copy=None):
        return np.array(list(self))


@pytest.mark.parametrize("wrap", [tuple, iter, Column, np.array, lambda keys: np.array(keys, object)])
def test_any_collection_will_do(wrap):
    assert hash_keys(wrap(["a", "42"]), 5).tolist() == hash_keys([b"a", np.int16(42)], 5).tolist()


@pytest.mark.parametrize(
    "bad",
    [
        "abc",
        b"abc",
        7,
        None,
        [1.5],
        [1, 2.0],
        ["a", None],
        [True],
        [2, False],
        [b"a", np.float64(1)],
        [("a",)],
        np.array([1.0]),
        np.array([True]),
        np.zeros((2, 2), int),
    ],
)
def test_other_keys_are_refused(bad):
    with pytest.raises(SymnormError, match="key"):
        hash_keys(bad, 5)


@pytest.mark.parametrize(
    "form", ["{}", "{}000000000", "user-{}", "{0:08}{0:08}", "{}" + "x" * 50, "{}" + "x" * 70]
)
def test_similar_keys_get_unrelated_hashes(form):
    batch = [form.format(number) for number in range(40_000)]
    hashes = hash_keys(batch, 0)
    assert len(np.unique(hashes)) == len(batch)
    for differences in (hashes, hashes[1:] ^ hashes[:-1], hashes ^ hash_keys(batch, 1)):
        ones = np.unpackbits(differences.view(np.uint8)).reshape(-1, 64).mean(axis=0)
        assert np.abs(ones - 0.5).max() < 0.012

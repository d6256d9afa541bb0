from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from femfg.data.tables import read_points, read_samples
from femfg.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
finite = st.floats(allow_nan=False, allow_infinity=False)
tokens = st.sampled_from([*'xyu012.,,;\t \n\n\n"#-e\\(', "nan", "inf", "0.5", "1,2,3\n", "x,y,u\n"])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "u.csv"


@seeded
@given(data=st.data(), dimension=st.integers(1, 3))
def test_a_table_survives_every_dialect(path, data, dimension):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    table = data.draw(st.lists(st.tuples(*[finite] * (dimension + 1)), min_size=4, max_size=6))
    separator, quote = pick(",", ", ", ";", "\t", "  "), pick("", '"')
    mark = "." if "," in separator and not quote else pick(".", ",")
    exponent = pick("e", "E", "D")
    rows = [[f"{v:.16e}".replace(".", mark).replace("e", exponent) for v in row] for row in table]
    if pick(True, False):
        order = data.draw(st.permutations(range(dimension + 1)))
        spell = pick(str.lower, str.upper, "{} (m)".format)
        rows = [[row[i] for i in order] for row in [[*map(spell, "xyz"[:dimension]), "u"], *rows]]
    end = pick("", separator)
    lines = [separator.join(quote + cell + quote for cell in row) + end for row in rows]
    lines.insert(pick(0, 1, 3), pick("", "# a remark, 1; 2"))
    text = pick("\n", "\r\n", "\r").join([pick("", "Readings of run 3 in May"), *lines])
    path.write_bytes(text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")))
    samples = read_samples(path, dimension)
    assert_array_equal(np.column_stack([samples.points, samples.values]), table)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(seeded, max_examples=500)
@given(
    content=st.binary() | st.lists(tokens, min_size=8).map(lambda parts: "".join(parts).encode()),
    signature=st.sampled_from([b"", b"", b"", b"", b"\x93NUMPY", b"PK\x03\x04", b"\xff\xfe"]),
    dimension=st.integers(1, 3),
    matrix=st.booleans(),
)
def test_any_bytes_give_readings_or_an_input_error(path, content, signature, dimension, matrix):
    path.write_bytes(signature + content)
    with suppress(InputError):
        samples = read_samples(path, dimension, axes="xyz"[:dimension] if matrix else None)
        assert samples.points.shape[1] == dimension
        assert np.isfinite(samples.points).all() and np.isfinite(samples.values).any()
    with suppress(InputError):
        assert read_points(path, dimension).shape[1] == dimension

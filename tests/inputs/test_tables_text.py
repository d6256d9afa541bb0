import numpy as np
import pytest
from numpy.testing import assert_array_equal

from femfg.data.tables import limits, read_points, read_samples, write_samples
from femfg.errors import InputError

CLEAN = [[0, 0.5, 1.5], [0.25, 0, -0.001], [0.5, 0.75, 1e-100]]
BODY = "0,0.5,1.5\n0.25,0,-0.001\n0.5,0.75,1e-100\n"


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "u.csv").write_text(text)
        return tmp_path / "u.csv"

    return save


def columns(samples):
    return np.column_stack([samples.points, samples.values])


@pytest.mark.parametrize(
    "text",
    [
        "x,y,u\n" + BODY,
        "x,y,z\n" + BODY,
        "east,north,height\n" + BODY,
        "Run 3, 2024\ntime,0.2\n\nX (m),Y [m],U\nm,m,J\n" + BODY + ",,\n# end\n",
        '"x\n(m)","y\n(m)",u\n' + BODY,
        "# x y u\n" + BODY,
        "# remark\n" * 600 + "x,y,u\n" + BODY,
        "sep=;\nx;y;u;\n0;0,5;1,5;\n0,25;0;-1,0E-3;\n0,5;0,75;1e-100\n",
        'x,y,u\n0,"0,5","1,5"\n"0,25",0,"−0,001"\n"0,5","0,75",1e-100\n',
        "! Fortran\n  x (m)  y (m)  u\n 0.0 5.0D-1 1.5 ! ok\n .25 0. -1.0d-3\n .5 .75 1.0-100\n",
        "% columns: u, y, x\n1.5 0.5 0\n-0.001 0 0.25\n1e-100 0.75 0.5\n",
        ",y,x,u\n0,0.5,0,1.5\n1,0,0.25,-0.001\n2,0.75,0.5,1e-100\n",
        "0,0,0.5,1.5\n1,0.25,0,-0.001\n2,0.5,0.75,1e-100\n",
        '"x" "y" "u"\n"1" 0 0.5 1.5\n"2" 0.25 0 -0.001\n"3" 0.5 0.75 1e-100\n',
        "place\tx\ty\tu\nN gate\t0\t0.5\t1.5\nS, 2\t0.25\t0\t-0.001\nC\t0.5\t0.75\t1e-100\n",
    ],
)
def test_a_long_table_reads_the_same_however_it_is_saved(save, text):
    assert_array_equal(columns(read_samples(save(text), 2)), CLEAN)


def test_a_title_is_not_taken_for_a_header(save):
    assert_array_equal(read_samples(save("# along x\n0 1\n0.5 2\n"), 1).values, [1, 2])


def test_readings_remember_their_file_and_line(save):
    path = save("# title\nx,u\n0,1\n\n0.5,2\n")
    samples = read_samples(path, 1)
    assert (samples.source, list(samples.rows), samples.relative) == (str(path), [3, 5], False)


@pytest.mark.parametrize("missing", ["", "NaN", "NA", "#N/A", " "])
def test_missing_readings_become_nan(save, missing):
    samples = read_samples(save(f"u,x\n{missing},0\n2,0.5\n"), 1)
    assert_array_equal(samples.values, [np.nan, 2])


def test_variable_picks_one_of_several_columns(save):
    path = save("x,u (J),m\n0,1,2\n0.5,3,4\n")
    assert_array_equal(read_samples(path, 1, variable="U").values, [1, 3])
    with pytest.raises(InputError, match="variable"):
        read_samples(path, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no readings"),
        ("x,y,u\n", "no readings"),
        ("x,y,u\n0,0,nan\n", "no readings"),
        ("x,y\n0,0\n", "no values"),
        ("x,u\n0,1\n", "case is 2D"),
        ("x,y,z,u\n0,0,0,1\n", "case is 2D"),
        ("0,1\n0.5,2\n", "2 columns"),
        ("x,y,u\n0,0,1\n0,1\n", "row 3: the row has 2 cells"),
        ("x,y,u\n0,0,1\n0,1,2,5\n", "row 3: the row has 4 cells"),
        ("x,y,u\n0,0,1,5\n0,1,2,5\n", "row 2: the row has 4 cells"),
        ("0,0\n" + BODY, "row 1: the row has 2 cells"),
        ("x,y,u\n0,0,1\n0,1,inf\n", "row 3: .*infinite"),
        ("x,y,u\n0,,1\n", "row 2: the coordinate y"),
        ("x,y,u\n0,0,1+2j\n", "row 2: .*not a number"),
        ("x,y,u\noops,oops,oops\n0,0,1\n0,1,l.5\n", 'row 4: "l.5"'),
        ("0,0,oops\n" + BODY, 'row 1: "oops"'),
        ("x,y,u\nO,0,1\n" + BODY, 'row 2: "O"'),
        ("u,x,y\n1,0,0\n#DIV/0!,0,1\n", "row 3: .*not a number"),
        ("x\ty\tu\n0.5\t0\t1\n0\t0\t1,234\n", "row 3: .*decimal mark"),
        ("value,east,north\n" + BODY, "named x"),
        ("x,y,u\n0,0,1\n0,1,1_0\n", "row 3: .*not a number"),
    ],
)
def test_a_faulty_table_is_refused_with_the_place(save, text, message):
    with pytest.raises(InputError, match=f"u.csv.*{message}"):
        read_samples(save(text), 2)


def test_too_many_lines_are_refused(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_READINGS", 2)
    with pytest.raises(InputError, match="over the limit"):
        read_samples(save("x,y,u\n" + BODY), 2)


@pytest.mark.parametrize("text", ["0.5,0\n0,1\n", "y,x\n0,0.5\n1,0\n", "x,y,u\n0.5,0,a\n0,1,\n"])
def test_points_keep_their_order_and_ignore_values(save, text):
    assert_array_equal(read_points(save(text), 2), [[0.5, 0], [0, 1]])


def test_points_of_another_dimension_are_refused(save):
    with pytest.raises(InputError, match="case is 2D"):
        read_points(save("x,y,z\n" + BODY), 2)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_written_samples_read_back_exactly(tmp_path, dimension):
    random = np.random.default_rng(0)
    points, values = random.random((20_000, dimension)), random.normal(size=20_000)
    values[0] = np.nan
    write_samples(tmp_path / "b.csv", points, values, "obstacle")
    samples = read_samples(tmp_path / "b.csv", dimension)
    assert_array_equal(columns(samples), np.column_stack([points, values]))
    assert [path.name for path in tmp_path.iterdir()] == ["b.csv"]


def test_a_place_that_cannot_be_written_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "b.csv"):
        with pytest.raises(InputError):
            write_samples(path, np.zeros((1, 1)), np.zeros(1), "b")

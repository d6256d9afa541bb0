import pytest

from femfg.errors import InputError
from femfg.files.text import read_text

TEXT = "# ε at 20 °C\n[game]\ndiffusion = 0.3\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encoding_and_line_ends_do_not_change_the_text(tmp_path, encoding, mark, newline):
    path = tmp_path / "case.toml"
    path.write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(path, 1000) == TEXT


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "shift_jis"])
def test_a_legacy_code_page_in_a_comment_leaves_the_rest_intact(tmp_path, encoding):
    path = tmp_path / "case.toml"
    path.write_bytes("# 20 °C\nsteps = 10\n".encode(encoding))
    assert read_text(path, 1000).split("\n")[1] == "steps = 10"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x" * 101, "over the limit of 100"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        ("abc".encode("utf-16")[:-1], "damaged"),
    ],
)
def test_what_is_not_a_small_text_is_refused(tmp_path, content, message):
    path = tmp_path / "case.toml"
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"case.toml: .*{message}"):
        read_text(path, 100)


@pytest.mark.parametrize(
    ("name", "message"), [("absent", "no such file"), (".", "directory"), ("a" * 999, "cannot be")]
)
def test_what_cannot_be_opened_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name, 100)

"""femfg example: the bundled cases, with simulated tracks or with an archive's measured ones."""

import sys
import tomllib
from pathlib import Path
from typing import Any

from femfg.cli.failure import launcher_rank
from femfg.errors import InputError

_EXAMPLES = Path(__file__).parents[1] / "examples"
#: Says which files of the archive an example can use, and what they change in its cases.
_MEASURED = "measured.toml"


def example(name: str | None, folder: Path | None, measured: Path | None) -> int:
    cases = {case.parent.name: case for case in sorted(_EXAMPLES.glob("*/case.toml"))}
    if launcher_rank():
        return 0
    if name is None:
        width = max(map(len, cases)) + 2
        for title, case in cases.items():
            print(f"{title:{width}}{case.read_text('utf-8').splitlines()[0].removeprefix('# ')}")
        return 0
    if name not in cases:
        raise InputError(f"There is no example {name!r}. The examples are {', '.join(cases)}.")
    folder, home = folder or Path(name), cases[name].parent
    files = {path.name: path.read_bytes() for path in home.iterdir() if path.is_file()}
    archive = tomllib.loads(files.pop(_MEASURED, b"").decode())
    if measured is not None:
        _use_measured(name, files, archive, measured)
    if folder.resolve().name == "bottleneck":
        files["__init__.py"] = Path(__file__).with_name("step_aside.txt").read_bytes()
    _write(folder, files)
    if archive and measured is None:
        _say(f"The tracks are simulated. For --measured FOLDER, {_source(archive)}")
    elif archive:
        _say(f"The tracks are measured: {archive['credit']}, doi:{archive['doi']}.")
    verb = "invert" if b"[[data]]" in files["case.toml"] else "solve"
    _say(f"Now run: femfg {verb} {folder / 'case.toml'} -o {folder / 'results'}")
    for other in sorted(file for file in files if file.endswith(".toml") and file != "case.toml"):
        paths = folder / "results", folder / other, folder / Path(other).stem
        _say("Then:    femfg forecast {} {} -o {}".format(*paths))
    return 0


def _use_measured(
    name: str, files: dict[str, bytes], archive: dict[str, Any], measured: Path
) -> None:
    """A case's [[data]] block comes last, so it is replaced together with its first line."""
    if not archive:
        raise InputError(f"The example {name} has no measured data. Leave out --measured.")
    for entry in archive["cases"]:
        found = next((p for p in sorted(measured.rglob(entry["file"])) if p.is_file()), None)
        if found is None and entry["case"] == "case.toml":
            raise InputError(f"{measured}: there is no file {entry['file']}: {_source(archive)}")
        if found is not None:
            body = files[entry["case"]].decode().partition("\n")[2].partition("\n[[data]]")[0]
            credit = f"# {entry['title']}\n# {archive['credit']}, doi:{archive['doi']}\n"
            data = f'\n[[data]]\nkind = "tracks"\nfile = "{entry["file"]}"\n{entry["keys"]}'
            files[entry["case"]] = (credit + body + data).encode()
            files[entry["file"]] = found.read_bytes()
    del files["tracks.csv"]


def _source(archive: dict[str, Any]) -> str:
    return f"get {archive['cases'][0]['file']} from doi:{archive['doi']}, {archive['credit']}."


def _write(folder: Path, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != content:
            raise InputError(
                f"{folder / name}: this file differs from the example's. Choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another folder."
        ) from None


def _say(text: str) -> None:
    print(text, file=sys.stderr)

"""Machines that are not as they should be."""

import functools
import os
import signal
import subprocess
import sys
import time

import pytest

from femfg import FemfgError
from tests.support import ENV, ROOT, run

#: Compiles a few forms and nothing else.
BUILD = """
from femfg import Space
from femfg.case.domain import Domain
from femfg.fem.calculus import Calculus
from femfg.fem.mesh import build_mesh
from femfg.fem.space import NodalSpace
from femfg.runtime.parallel import WORLD
mesh = build_mesh(Domain.box(Space(cells=4, size=2)), WORLD)
print(round(Calculus(NodalSpace(mesh, 1)).volume, 9))
"""


def start(cache):
    env = ENV | {"FEMFG_CACHE": str(cache)}
    return subprocess.Popen(
        [sys.executable, "-c", BUILD], env=env, stdout=subprocess.PIPE, start_new_session=True
    )


def test_two_jobs_share_a_cold_cache_that_a_killed_one_left(tmp_path):
    with start(tmp_path) as victim:
        while not any(tmp_path.glob("building-*/*/*.c")):
            assert victim.poll() is None
            time.sleep(0.005)
        os.killpg(victim.pid, signal.SIGKILL)
    jobs = [start(tmp_path), start(tmp_path)]
    assert [job.communicate(timeout=200)[0] for job in jobs] == [b"2.0\n"] * 2


def test_a_home_that_cannot_be_written_to_is_no_obstacle(tmp_path):
    (tmp_path / ".cache").touch()  # Not even root can write below a file.
    env = {"HOME": str(tmp_path), "XDG_CACHE_HOME": "", "FEMFG_CACHE": "", "TMPDIR": str(tmp_path)}
    assert run(sys.executable, "-c", BUILD, env=env).stdout == "2.0\n"
    assert any(tmp_path.glob("femfg-cache-*/*"))


def test_a_user_without_any_home_gets_a_temporary_cache(tmp_path):
    homeless = "import os, pwd; del os.environ['HOME']; pwd.getpwuid = {}.__getitem__\n"
    report = "from femfg.runtime.jit import cache_folder; print(cache_folder())"
    env = {"HOME": "", "XDG_CACHE_HOME": "", "FEMFG_CACHE": "", "TMPDIR": str(tmp_path)}
    found = run(sys.executable, "-c", homeless + report, env=env, cwd=tmp_path).stdout
    assert found.startswith(f"{tmp_path}/femfg-cache-") and not (tmp_path / "~").exists()


@pytest.fixture
def integrate(tmp_path, monkeypatch):
    """Compiles ∫x, or loads it as a new process would, and returns its value."""
    import ufl

    from femfg.fem.assembly import FormKernel
    from femfg.runtime import jit
    from tests.made_up import box

    space = box(4, periodic=False)
    form = ufl.SpatialCoordinate(space.mesh.dolfinx)[0] * ufl.dx
    FormKernel(space, form)
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)

    def integrate():
        monkeypatch.setattr(jit, "_libraries", {})
        return FormKernel(space, form).local_integral()

    return integrate


def test_a_cache_entry_that_was_partly_purged_is_rebuilt(integrate, tmp_path):
    integrate()
    for pattern in ("*/*.so", "*/*.c", "*/manifest.txt", "*/*"):
        for path in list(tmp_path.glob(pattern)):
            path.unlink()
        assert integrate() == pytest.approx(0.5) and any(tmp_path.glob(pattern))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_compiler_is_no_broken_one(integrate, tmp_path, monkeypatch, number):
    """Nor is the next, slower source compiled in its place."""
    script = (
        f"import os, signal as s; s.signal({number:d}, s.SIG_DFL); "
        "s.pthread_sigmask(s.SIG_SETMASK, [])"
    )
    monkeypatch.setenv("CC", f"{sys.executable} -c '{script}; os.kill(os.getpid(), {number:d})'")
    with pytest.raises(KeyboardInterrupt):
        integrate()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("module", ["numpy", "dolfinx.fem", "femfg.forecasts.run"])
def test_sigterm_during_the_imports_ends_a_command_with_one_line(case_file, module):
    script = f"""
import os, sys
from femfg.cli.main import main
sys.addaudithook(lambda event, x: (event, *x[:1]) == ("import", "{module}") and stop())
stop = lambda: os.kill(os.getpid(), 15)
sys.exit(main())
"""
    done = run(sys.executable, "-c", script, "forecast", "fit", case_file, status=1)
    assert done.stderr == "error: Interrupted.\n"


def test_a_reader_in_a_child_has_one_thread(monkeypatch):
    from femfg.files.isolated import in_child

    monkeypatch.setenv("OMP_NUM_THREADS", "48")
    assert in_child(functools.partial(os.getenv, "OMP_NUM_THREADS"), 0, "{}") == "1"


def test_another_compiler_or_other_flags_get_other_entries(integrate, tmp_path, monkeypatch):
    for variable, value in (("CC", "cc"), ("CC", "cc"), ("CC", "cc -w"), ("CFLAGS", "-O1")):
        monkeypatch.setenv(variable, value)
        assert integrate() == pytest.approx(0.5)
    assert len(list(tmp_path.iterdir())) == 3


def test_code_for_one_processor_is_not_shared_with_another(integrate, tmp_path, monkeypatch):
    from femfg.runtime import jit

    for flags, entries in (("-O1", 1), ("-O1 -march=native", 3)):
        monkeypatch.setenv("CFLAGS", flags)
        for processor in ("one", "another"):
            monkeypatch.setattr(jit, "_processor", lambda name=processor: name)
            assert integrate() == pytest.approx(0.5)
        assert len(list(tmp_path.iterdir())) == entries


def test_other_numbers_and_data_compile_nothing(case_file, monkeypatch):
    import femfg
    from benchmarks.games import invert
    from femfg.runtime import jit

    invert(femfg.read_case(case_file))
    monkeypatch.setattr(jit, "_check_compiler", lambda: pytest.fail("a form was compiled"))
    random = time.time() % 1  # A value that no earlier run has put into the cache.
    changes = [
        f"game.diffusion={0.3 + random}",
        "time.steps=17",
        "space.cells=[21]",
        f"game.obstacle={random}*sin(2*pi*x)",
    ]
    assert invert(femfg.read_case(case_file, changes)).summary["converged"]


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4"}, "4 separate copies of rank 0"),
        ({"CC": "no-such-cc"}, "no C compiler"),
    ],
)
def test_a_broken_set_up_is_diagnosed_in_one_sentence(case_file, env, message):
    env = env | {"FEMFG_CACHE": str(case_file.parent / "cache")}
    last = run(
        "femfg", "solve", case_file, cwd=case_file.parent, env=env, status=1
    ).stderr.splitlines()[-1]
    assert last.startswith("error: ") and message in last


def test_a_wheel_on_top_of_another_stack_is_named_with_the_repair(case_file, tmp_path):
    (tmp_path / "site" / "dolfinx_solver").mkdir(parents=True)
    (tmp_path / "site" / "dolfinx_solver" / "__init__.py").touch()
    (tmp_path / "site" / "fenics_dolfinx-0.11.0.dist-info").mkdir()
    env = {"PYTHONPATH": str(tmp_path / "site")}
    said = run("femfg", "solve", case_file, cwd=tmp_path, env=env, status=1).stderr
    assert "two builds of DOLFINx" in said and "install_into_fenicsx.py" in said


@pytest.mark.parametrize(("vendor", "plugin"), [("MPICH", "pmi2"), ("Open MPI", "pmix")])
def test_the_advice_for_srun_follows_the_mpi_in_use(monkeypatch, vendor, plugin):
    from mpi4py import MPI

    from femfg.runtime.stack import srun_remedy

    monkeypatch.setattr(MPI, "get_vendor", lambda: (vendor, (5, 0, 0)))
    assert f"srun --mpi={plugin} " in srun_remedy()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (("0.9.0", "float64", "3.24.0"), "has 0.9.0"),
        (("0.11.0", "complex128", "3.24.0"), "real"),
        (
            ("0.11.0", "float64", "3.23.4"),
            "petsc4py 3.23.5 or later, but this environment has 3.23.4",
        ),
    ],
)
def test_an_unfit_stack_is_diagnosed(build, message):
    from femfg.runtime.stack import check_build

    check_build("0.11.0", "float64", "3.23.5")
    with pytest.raises(FemfgError, match=message):
        check_build(*build)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ({"CC": "no-such-cc", "STACK": "wheel"}, "apt install gcc"),
        ({"PYTHON": "false"}, "pyenv install"),
        ({"STACK": "spack"}, "conda or wheel"),
    ],
)
def test_the_set_up_script_names_the_remedy(tmp_path, env, message):
    (tmp_path / "scripts").mkdir()
    (tmp_path / "scripts" / "setup.sh").write_bytes((ROOT / "scripts" / "setup.sh").read_bytes())
    assert message in run("bash", tmp_path / "scripts" / "setup.sh", env=env, status=1).stderr

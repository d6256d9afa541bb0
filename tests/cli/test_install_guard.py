"""Every spelling of an installer's options means the same to the guard of an existing stack."""

import runpy
import sys
from types import SimpleNamespace

import pytest

from tests.support import ROOT


@pytest.fixture
def hook(monkeypatch):
    """Hatchling is there only while femfg is being built."""
    interface = SimpleNamespace(BuildHookInterface=object)
    monkeypatch.setitem(sys.modules, "hatchling.builders.hooks.plugin.interface", interface)
    return SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "build_hook.py")))


@pytest.mark.parametrize("option", ["--python {}", "--python={}", "-p {}", "-p{}", "-qp {}", ""])
@pytest.mark.parametrize("target", ["env", "env/bin/python", "{}/env", "{}/env/bin/python"])
def test_uv_names_its_python_in_many_ways(hook, tmp_path, option, target):
    (python := tmp_path / "env" / "bin" / "python").parent.mkdir(parents=True)
    python.touch(0o755)
    target = target.format(tmp_path)
    words = ["uv", "pip", "install", *option.format(target).split(), "."]
    environment = {"VIRTUAL_ENV": sys.prefix} | ({} if option else {"UV_PYTHON": target})
    assert hook._uv_target(words, environment, tmp_path) == str(python)


def test_pip_skips_dependencies_in_many_ways(hook):
    for word in ("--no-deps", "--no-dependencies", "--no-depend"):
        assert hook._skips_dependencies({"pip"}, [word], {})
    assert hook._skips_dependencies({"pip"}, [], {"PIP_NO_DEPS": "1"})
    assert not hook._skips_dependencies({"pip"}, ["--no-compile"], {"PIP_NO_DEPS": "0"})
    assert not hook._skips_dependencies({"uv", "pip"}, [], {"PIP_NO_DEPS": "1"})

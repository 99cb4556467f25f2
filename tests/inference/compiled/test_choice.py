import gc
import importlib
import resource
import sys
import warnings

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

from gpytorch_compaware import compiled
from gpytorch_compaware.compiled import choice


@pytest.fixture
def unloaded(monkeypatch):
    """Offers the decorators' own module as loops, since it takes no time to load."""
    monkeypatch.setattr(choice, "_groups", {"jit": "gpytorch_compaware.compiled.jit"})
    monkeypatch.setattr(choice, "_OTHER_PACKAGE", "gpytorch_compaware")
    monkeypatch.setattr(choice, "_loaded", {})


def test_plain_cpu_tensors_get_the_loops_and_others_get_torch(unloaded):
    x = torch.ones(2, requires_grad=True)
    assert compiled.choose("jit", x.detach())
    assert compiled.choose("jit", x.detach(), x) is None
    assert compiled.choose("jit", x.detach().to("meta")) is None
    with torch.no_grad():
        assert compiled.choose("jit", x)
    with compiled.disabled():
        assert compiled.choose("jit") is None


def forward_mode(function, x):
    with forward_ad.dual_level():
        function(forward_ad.make_dual(x, x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "transform",
    [
        lambda function, x: torch.vmap(function)(x),
        lambda function, x: torch.func.jacfwd(function)(x),
        lambda function, x: torch.jit.trace(function, x, check_trace=False),
        lambda function, x: make_fx(function)(x),
        forward_mode,
    ],
)
def test_whatever_watches_torch_gets_torch(unloaded, transform):
    chosen = []
    transform(lambda x: chosen.append(compiled.choose("jit", x)) or x + 1, torch.ones(2))
    assert chosen == [None]


def test_nothing_is_loaded_under_a_deadline(unloaded):
    with compiled.no_loading():
        assert compiled.choose("jit") is None
    compiled.warm_up()
    with compiled.no_loading():
        assert compiled.choose("jit")


def test_a_broken_numba_is_reported_once(unloaded, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.warns(compiled.CompilationWarning, match="cannot be loaded.*numba") as caught:
        assert compiled.choose("jit") is compiled.choose("jit") is None
    assert len(caught) == 1


def test_an_unknown_name_is_refused():
    with pytest.raises(ValueError, match="no compiled loops called 'steam'"):
        compiled.warm_up("steam")


@pytest.fixture
def import_loop(tmp_path, monkeypatch):
    """Returns a function that imports a small loop afresh, from a folder of its own."""
    source = "from gpytorch_compaware.compiled.jit import loop\n@loop('f8(f8)')\ndef double(x): return 2 * x\n"
    (tmp_path / "small_loop.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def fresh():
        try:
            return importlib.import_module("small_loop").double
        finally:
            sys.modules.pop("small_loop", None)

    return fresh


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[:20],
    "zeroed block": lambda data: data[: len(data) // 3] + bytes(len(data) // 3) + data[len(data) // 3 * 2 :],
    "one bit": lambda data: data[:-100] + bytes([data[-100] ^ 1]) + data[-99:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_not_loaded_and_is_rebuilt(import_loop, tmp_path, damaged, damage):
    import_loop()
    [path] = tmp_path.rglob(damaged)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    rebuilt = import_loop()
    assert rebuilt(2.0) == 4.0
    assert not rebuilt.stats.cache_hits
    assert import_loop().stats.cache_hits


def test_a_full_disk_is_reported_once(import_loop):
    importlib.import_module("gpytorch_compaware.compiled.cache")._warn_uncached.cache_clear()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))
    try:
        with pytest.warns(compiled.CompilationWarning, match="cannot be cached") as caught:
            assert import_loop()(2.0) == import_loop()(2.0) == 4.0
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(caught) == 1


def test_another_package_registers_its_loops_and_their_cache_follows_its_imports(unloaded, tmp_path, monkeypatch):
    package, decorators = tmp_path / "other_loops", "from gpytorch_compaware.compiled.jit import inline, loop\n"
    package.mkdir()
    (package / "__init__.py").write_text(
        "from gpytorch_compaware import compiled\ncompiled.register('outer', 'other_loops.outer')"
    )
    (package / "outer.py").write_text(
        f"{decorators}from other_loops.inner import part\n@loop('f8(f8)')\ndef run(x): return part(x)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(choice, "_OTHER_PACKAGE", "other_loops")
    for factor in (2, 30):
        (package / "inner.py").write_text(f"{decorators}@inline\ndef part(x): return {factor} * x")
        importlib.import_module("gpytorch_compaware.compiled.jit")._fingerprint.cache_clear()
        compiled.warm_up("outer")
        assert choice._loaded.pop("outer").run(1.0) == factor
        for name in ("other_loops", "other_loops.outer", "other_loops.inner"):
            del sys.modules[name]


def test_compiling_is_announced_and_reading_the_cache_is_not(import_loop, caplog):
    caplog.set_level("INFO", "gpytorch_compaware")
    for announcements in (1, 0):
        importlib.import_module("gpytorch_compaware.compiled.jit")._announce.cache_clear()
        caplog.clear()
        import_loop()
        assert caplog.text.count("Compiling") == announcements


@pytest.mark.parametrize("switch", [gc.disable, gc.enable])
def test_loading_leaves_the_garbage_collector_as_it_was(unloaded, switch):
    switch()
    compiled.warm_up()
    assert gc.isenabled() == (switch is gc.enable)
    gc.enable()


def test_a_loop_never_compiles_for_new_types(import_loop):
    with pytest.raises(TypeError):
        import_loop()(1j)


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is found through XDG_CACHE_HOME")
def test_a_read_only_install_uses_the_users_cache_or_says_that_it_has_none(import_loop, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops even root from writing there
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        import_loop()
        assert import_loop().stats.cache_hits
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    importlib.import_module("gpytorch_compaware.compiled.cache")._warn_uncached.cache_clear()
    with pytest.warns(compiled.CompilationWarning, match="NUMBA_CACHE_DIR"):
        assert import_loop()(2.0) == 4.0

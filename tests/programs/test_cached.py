"""The cache, on tiny functions. A function decorated afresh knows only what is on disk."""

import os
import stat
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import nlpmix_jax as nm
from nlpmix_jax.numerics.machine import AS_ACCELERATOR
from nlpmix_jax.programs import identity, store
from nlpmix_jax.programs.cached import cached
from nlpmix_jax.programs.captured import snapshot
from nlpmix_jax.programs.fingerprints import fingerprint
from nlpmix_jax.programs.ordering import ordered, restored
from nlpmix_jax.samplers.weights_prior import weights_prior

pytestmark = pytest.mark.stack
X = np.arange(3, dtype=np.float32)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv(store.SWITCH, str(tmp_path / "cache"))
    # These programs must stay out of JAX's cache, or a later run would not compile them.
    name = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[name]
    jax.config.update(name, 1e9)
    yield tmp_path / "cache"
    jax.config.update(name, before)


def is_traced_again(factor=2, x=X):
    """Runs a function as a new process would, and checks its answer."""
    traces = []

    @cached(num_static=1)
    def scale(factor, x):
        traces.append(factor)
        return {"scaled": factor * x}

    np.testing.assert_array_equal(scale(factor, x)["scaled"], factor * x)
    return bool(traces)


def applied(function, x=X):
    return cached(num_static=1)(lambda function, x: function(x))(function, x)


def test_a_program_is_loaded_for_the_same_arguments_only(home):
    calls = [(2, X), (3, X), (2.0, X), (2, X[:2]), (2, X.astype(np.int32))]
    assert all(is_traced_again(*call) for call in calls)
    assert not any(is_traced_again(factor, x + 1) for factor, x in calls)
    assert stat.S_IMODE(home.stat().st_mode) == 0o700


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.enable_x64(True),
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.threefry_partitionable(False),
        lambda: AS_ACCELERATOR(True),
    ],
)
def test_each_setting_has_programs_of_its_own(setting):
    assert is_traced_again()
    with setting():
        assert is_traced_again() and not is_traced_again()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(identity, "_xla_options", lambda: b"others"),
        lambda patch: patch.setattr(identity, "_DEVICE_FACTS", ("platform",)),
        lambda patch: patch.setattr(np, "__version__", "1.0"),
        lambda patch: patch.setattr(identity, "_processor", lambda: ["another"]),
    ],
)
def test_other_surroundings_compile_again(change, monkeypatch):
    assert is_traced_again()
    change(monkeypatch)
    assert is_traced_again()


def test_edited_source_compiles_again_and_is_kept_only_once_imported(monkeypatch):
    assert is_traced_again()
    monkeypatch.setattr(identity, "_source", lambda: "edited")
    assert is_traced_again() and is_traced_again()
    monkeypatch.setattr(identity, "_IMPORTED_SOURCE", "edited")
    assert is_traced_again() and not is_traced_again()


@pytest.mark.parametrize(
    "wrap",
    [lambda read: read, jax.jit, lambda read: lambda at: jax.lax.cond(at > 0, read, read, at)],
)
def test_the_users_code_is_known_by_what_it_computes(wrap, home):
    def reader(entry):
        table = np.zeros(10_000, np.float32)
        table[5000] = entry
        return wrap(lambda at: jnp.asarray(table)[at])

    for entry, files in (1.0, 1), (2.0, 2), (1.0, 2):
        assert applied(reader(entry), np.int32(5000)) == entry
        assert len(list(home.iterdir())) == files


def test_a_weights_function_is_known_by_its_large_constants_too():
    def prior(favourite):
        logits = np.where(np.arange(1000) == favourite - 1, 1.0, 0.0)
        return weights_prior(lambda: nm.StaticMFM(nm.Shifted(dist.Categorical(logits=logits)), 1.0))

    first, second, again = map(prior, (3, 7, 3))
    assert [each.log_pmf.argmax() + 1 for each in (first, second)] == [3, 7]
    assert first.recipe == again.recipe != second.recipe


def test_a_program_that_calls_python_is_not_kept(home):
    for shift in (1, 2):
        answer = applied(lambda x, shift=shift: jax.pure_callback(lambda x: x + shift, X, x))
        np.testing.assert_array_equal(answer, X + shift)
    assert not list(home.iterdir())


def test_a_program_that_calls_a_library_is_always_lowered(home):
    for _ in range(2):
        root = cached()(lambda matrix: jnp.linalg.cholesky(matrix))
        assert not root.program(4 * np.eye(2)).is_ready()
        np.testing.assert_allclose(root(4 * np.eye(2)), 2 * np.eye(2))
    assert len(list(home.iterdir())) == 1


def test_log_gamma_needs_no_lowering():
    first, second = (cached()(lambda x: jax.lax.lgamma(x + 1)) for _ in range(2))
    first(X)
    assert second.program(X).is_ready()
    np.testing.assert_allclose(second(X), np.log([1, 1, 2]), atol=1e-6)


def test_a_distribution_has_a_name_only_in_order():
    law = dist.Gamma(2.0, 3.0)
    assert identity.name_of(jax.tree.structure(law)) is None
    assert identity.name_of(jax.tree.structure(ordered(law))) is not None
    assert jax.tree.leaves(ordered(law)) == [2.0, 3.0]
    assert restored(ordered(law)).log_prob(1.0) == law.log_prob(1.0)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(path.read_bytes()[:99] + bytes(9) + path.read_bytes()[108:]),
        lambda path: store.write(path.stem, b"whole, but no program"),
        lambda path: path.chmod(0o666),
    ],
)
def test_a_damaged_file_is_replaced(damage, home, caplog):
    caplog.set_level("INFO", "nlpmix_jax")
    assert is_traced_again()
    assert not caplog.messages
    damage(*home.iterdir())
    assert is_traced_again() and not is_traced_again()
    assert "not read" in caplog.text or "did not load" in caplog.text


def test_a_failure_to_load_or_to_save_is_logged(home, caplog, monkeypatch):
    assert is_traced_again()
    store.write(next(home.iterdir()).stem, b"whole, but no program")
    monkeypatch.setattr(store, "write", lambda *_: 1 / 0)
    assert is_traced_again()
    assert "scale is compiled again, as it did not load: UnpicklingError" in caplog.text
    assert "scale is not cached for the next process: ZeroDivisionError" in caplog.text


def test_a_read_only_cache_is_still_read(monkeypatch, caplog):
    caplog.set_level("INFO", "nlpmix_jax")

    def refuse(*arguments, **options):
        raise OSError(30, "Read-only file system")

    assert is_traced_again(2)
    # Permissions would not stop root.
    monkeypatch.setattr(tempfile, "mkstemp", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert not is_traced_again(2)
    assert is_traced_again(3) and is_traced_again(3)
    assert "was not marked as used: OSError(30" in caplog.text
    assert "A program was not written" in caplog.text


def test_a_folder_that_cannot_be_made_costs_only_time(home, caplog):
    caplog.set_level("INFO", "nlpmix_jax")
    home.write_text("a file")
    assert is_traced_again() and is_traced_again()
    assert "out of reach: FileExistsError" in caplog.text


def test_an_input_that_cannot_be_read_or_copied_is_logged(caplog):
    caplog.set_level("DEBUG", "nlpmix_jax")
    lock = threading.Lock()
    assert fingerprint(lock) is None and snapshot(lock) is lock
    assert "counts as changed, as it cannot be read: TypeError" in caplog.text
    assert "is shared, as it cannot be copied: TypeError" in caplog.text


def test_a_folder_that_others_can_write_is_refused_once(home, caplog):
    assert is_traced_again(2)
    home.chmod(0o777)
    assert is_traced_again(2) and is_traced_again(3)
    assert len(list(home.iterdir())) == 1
    assert sum("another user can write" in line for line in caplog.messages) == 1


def test_the_switch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(store.platformdirs, "user_cache_dir", lambda name, _: tmp_path / name)
    monkeypatch.setenv(store.SWITCH, "off")
    assert is_traced_again() and is_traced_again()
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv(store.SWITCH)
    assert is_traced_again() and not is_traced_again()
    assert [path.name for path in tmp_path.iterdir()] == ["nlpmix_jax"]


def test_the_programs_used_longest_ago_go_and_other_files_stay(home, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 2500)
    content = np.random.default_rng(0).bytes(1000)
    store.write("first", content)
    (home / "notes.txt").write_bytes(3 * content)
    store.write("second", content)
    store.read("first")
    store.write("third", content)
    assert sorted(path.stem for path in home.iterdir()) == ["first", "notes", "third"]


def test_readers_see_whole_files_among_writers(home):
    contents = [np.random.default_rng(seed).bytes(100_000) for seed in range(4)]

    def write_and_read(content):
        store.write("name", content)
        return store.read("name")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, 10 * contents)) <= set(contents)
    assert len(list(home.iterdir())) == 1

"""Programs that are kept on disk give what a fresh compilation gives, whatever became of the files or the code."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mrblat.models import InputError
from mrblat.models.support.programs import cache_folder, mappings, program_files, xla_hints
from mrblat.models.support.programs.program import Program, program
from mrblat.models.terms import likelihood
from mrblat.models.terms.likelihood import log_likelihood_ratio

pytestmark = [pytest.mark.quick, pytest.mark.both_pythons, pytest.mark.usefixtures("float64")]
POWER, SNR = np.array([0.5, 4.0]), np.array([1.0, 3.0])


@pytest.fixture
def folder(tmp_path):
    jax.jit(jnp.negative)(1.0)  # JAX's own cache stays in the folder where it was first used
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield cache_folder.own_folder(str(tmp_path))
    jax.config.update("jax_compilation_cache_dir", before)


def as_a_new_process(amplitude="constant"):
    return np.asarray(Program(log_likelihood_ratio, ("amplitude",))(POWER, SNR, amplitude))


def test_a_kept_program_is_not_compiled_again(folder, monkeypatch):
    first, other = as_a_new_process(), as_a_new_process("fluctuating")
    np.testing.assert_allclose(first, np.log(np.i0(2 * np.sqrt(POWER * SNR))) - SNR)
    np.testing.assert_allclose(other, POWER * SNR / (1 + SNR) - np.log1p(SNR))
    with jax.enable_x64(False):
        assert as_a_new_process().dtype == np.float32
    monkeypatch.delattr(program_files, "compile_and_keep")
    np.testing.assert_array_equal(as_a_new_process(), first)


def test_a_loaded_programs_result_has_the_type_of_any_other_array(folder):
    as_a_new_process()
    loaded = Program(log_likelihood_ratio, ("amplitude",))(POWER, SNR, "constant")
    assert jax.typeof(loaded) == jax.typeof(jnp.ones(2))
    np.testing.assert_allclose(jax.jit(jax.grad(lambda own: jnp.exp(own).sum()))(loaded), np.exp(loaded))


@pytest.mark.parametrize("kind", ["*.label", "*.executable"])
def test_a_damaged_or_misplaced_file_is_replaced(folder, kind):
    as_a_new_process("fluctuating")
    (another,) = folder.glob(kind)
    expected = as_a_new_process()
    (path,) = set(folder.glob(kind)) - {another}
    sound = path.read_bytes()
    for content in (sound[:-1], sound[:99] + bytes([sound[99] ^ 1]) + sound[100:], another.read_bytes()):
        path.write_bytes(content)
        for _ in range(2):
            np.testing.assert_array_equal(as_a_new_process(), expected)
        assert path.read_bytes() != content


def test_an_edit_that_leaves_the_maths_alone_costs_no_compilation(folder, monkeypatch):
    expected = as_a_new_process()
    monkeypatch.setattr(program_files, "SOURCE_DIGEST", "edited")
    monkeypatch.delattr(jax.stages.Lowered, "compile")
    np.testing.assert_array_equal(as_a_new_process(), expected)
    assert len(list(folder.glob("*.label"))) == 2


def test_the_label_of_a_program_that_calls_another_does_not_change_as_the_cache_fills(folder):
    def label():
        return program_files.label_for("outer", program(log_likelihood_ratio), jax.tree.structure([]), [])

    before = label()
    cache_folder.write(before, b"anything")
    assert label() == before


def test_programs_that_differ_in_a_large_constant_only_are_kept_apart(folder):
    ones = np.ones(5000)
    for scale in (2, 3):
        weights, label = scale * np.arange(5000.0), folder / f"{scale}.label"
        compiled = program_files.compile_and_keep(lambda own, weights=weights: own * weights, [ones], {}, label)
        np.testing.assert_array_equal(compiled(ones), weights)
        np.testing.assert_array_equal(program_files.load(label)(ones), weights)


def test_changed_code_does_not_get_the_old_program(folder, monkeypatch):
    expected = as_a_new_process()
    with monkeypatch.context() as patch:
        patch.setattr(likelihood, "i0e", jax.scipy.special.i1e)
        assert (as_a_new_process() < expected).all()
        # Anyone else's code may read what no digest shows, so its programs are not kept.
        patch.setattr(likelihood, "i0e", lambda argument: 2 * jax.scipy.special.i0e(argument))
        np.testing.assert_allclose(as_a_new_process(), expected + np.log(2))
    assert len(list(folder.glob("*.label"))) == 2
    np.testing.assert_array_equal(as_a_new_process(), expected)


def test_a_folder_that_cannot_be_written_is_no_error(folder):
    folder.parent.write_text("a file in its place stops even root")
    assert np.isfinite(as_a_new_process()).all()


@pytest.mark.parametrize("gone", ["module", "serialize", "deserialize_and_load", "layout", "const_args"])
def test_without_a_private_part_of_jax_a_program_is_compiled_plainly(folder, monkeypatch, gone):
    module = program_files._serialiser()
    monkeypatch.setattr(program_files, "_serialiser", program_files._serialiser.__wrapped__)
    if gone == "module":
        monkeypatch.setitem(sys.modules, module.__name__, None)
    elif gone == "layout":
        monkeypatch.setattr(program_files, "_automatic_layout", lambda: lambda: "cannot be pickled")
    elif gone == "const_args":
        look = program_files._hoisted_constants
        monkeypatch.setattr(program_files, "_hoisted_constants", lambda _: look(object()))
    else:
        monkeypatch.delattr(module, gone)
    for _ in range(2):
        np.testing.assert_array_equal(Program(jnp.flip, ())(POWER), POWER[::-1])
    assert bool(list(folder.glob("*.executable"))) == (gone == "deserialize_and_load")


def test_the_cache_of_programs_can_be_switched_off(folder, monkeypatch):
    monkeypatch.setenv("MRBLAT_PROGRAM_CACHE", "off")
    np.testing.assert_allclose(as_a_new_process(), np.log(np.i0(2 * np.sqrt(POWER * SNR))) - SNR)
    assert not list(folder.glob("*.label"))


def test_only_the_users_programs_that_were_used_last_are_held(monkeypatch):
    monkeypatch.setattr(mappings, "_OF_USERS", type(mappings._OF_USERS)())
    monkeypatch.setattr(mappings, "_MOST_OF_USERS", 2)
    held = {name: object() for name in "abc"}
    for name in "abc":
        mappings.hold_for_a_while(held, name)
        mappings.mark_used(held["a"])
    assert list(held) == ["a", "c"]


def test_a_program_that_calls_lapack_is_always_lowered(folder):
    np.testing.assert_allclose(Program(jnp.linalg.cholesky, ())(4 * np.eye(2)), 2 * np.eye(2))
    assert not list(folder.glob("*.label"))


def test_hints_are_off_for_an_untested_jax_and_can_be_switched(monkeypatch):
    monkeypatch.delenv("MRBLAT_XLA_HINTS", raising=False)
    assert xla_hints.compiler_options()
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    assert not xla_hints.compiler_options()
    monkeypatch.setenv("MRBLAT_XLA_HINTS", "on")
    assert xla_hints.compiler_options()
    monkeypatch.setenv("MRBLAT_XLA_HINTS", "maybe")
    with pytest.raises(InputError, match="on or off"):
        xla_hints.uses_hints()


@pytest.mark.slow
@pytest.mark.skipif(not mappings._MAPS.exists(), reason="only Linux limits a process's mappings")
def test_programs_are_let_go_before_the_mappings_run_out():
    script = """
import jax.numpy as jnp, numpy as np
from mrblat.models.support.programs import mappings
from mrblat.models.support.programs.program import program

def count():
    return mappings._MAPS.read_bytes().count(b"\\n")

def summed(size):
    assert program(jnp.cumsum)(np.ones(size))[-1] == size

summed(1)
before = count()
for size in range(2, 12):
    summed(size)
full = count()
mappings._MOST_SHARE = (before + full) / 2 / int(mappings._LIMIT.read_text())
summed(12)
assert count() < (before + full) / 2 < full - 10
summed(2)
"""
    subprocess.run([sys.executable, "-c", script], check=True)

"""The digest changes with whatever a callable reaches, and with nothing else."""

import functools
import os
import subprocess
import sys
import threading
import types

import pydantic
import pytest

from mrblat.models.support import packages
from mrblat.models.support.code_digest import code_digest, survey

pytestmark = [pytest.mark.both_pythons, pytest.mark.quick]

HEAD = "import collections, dataclasses, enum, functools, logging, pathlib, re, typing, jax, numpy as np\n"
# Each defines `f`, with a number in place of the $.
PROGRAMS = [
    "def f(x): return x + $",
    "def f(x): return x.a$",
    "def f(x): return g(x, a$=0)",
    "def f(x=$): return x",
    "def f(*, x=$): return x",
    "f = (lambda a: lambda: a)($)",
    "A = $\ndef f(): return [A for _ in 'a']",
    "def g(): return f() + $\ndef f(): return g()",
    "def f(): return f.a\nf.a = $",
    "def f(x): return x in {'a', 'b', 'c$'}",
    "class A:\n def g(self): return $\nclass B(A): pass\nf = B().g",
    "class A:\n @property\n def g(self): return $\nf = A()",
    "class A:\n @functools.cached_property\n def g(self): return $\nf = A()",
    "class A:\n @staticmethod\n def g(): return $\nf = A",
    "class A:\n __slots__ = ('a', 'b')\nf = A(); f.a = $",
    "class A: pass\nf = A(); f.others = {f, 'a', 'b', $}",
    "class A(dict): pass\nf = A(a=$); f.b = 0",
    "@dataclasses.dataclass\nclass A:\n a: int = $\ndef f(): return A()",
    "class A(typing.NamedTuple):\n a: int\nf = A($)",
    "class A(enum.Enum):\n a = $\nf = A.a",
    "import pydantic\nclass A(pydantic.BaseModel):\n a: int = $\nf = A",
    "f = functools.partial(max, $)",
    "f = jax.tree_util.Partial(lambda: $)",
    "f = jax.jit(lambda x: x + $)",
    "f = jax.jit(functools.partial(jax.numpy.add, $))",
    "f = jax.vmap(jax.grad(lambda x: x * $))",
    "f = jax.custom_jvp(lambda x: x); f.defjvp(lambda x, t: (x, $))",
    "f = functools.cache(lambda: $)",
    "f = functools.wraps(np.mean)(lambda: $)",
    "import numpyro\nf = numpyro.handlers.scale(lambda: 0, $)",
    "f = np.zeros(5000); f[2500] = $",
    "f = np.array([None, $])",
    "f = jax.device_put(np.float32($))",
    "f = {'a': $}.get",
    "f = [collections.deque([$]), logging.getLogger('a'), np.random.default_rng(), object()]",
    "f = pathlib.Path('a$')",
    "f = re.compile('a$')",
]


def defined(source, **scope):
    exec(HEAD + source, scope := {"__name__": "__main__", **scope})
    return scope["f"]


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_change_counts_and_a_comment_does_not(program):
    first, second = (program.replace("$", number) for number in "12")
    commented = "# A comment\n\n" + first.replace("\n", "  # another\n\n")
    assert code_digest(defined(commented)) == code_digest(defined(first)) != code_digest(defined(second))


def test_another_process_gives_the_same_digests():
    sources = [HEAD + program.replace("$", "1") for program in PROGRAMS]
    script = (
        "from mrblat.models.support.code_digest import code_digest\n"
        f"for text in {sources!r}:\n exec(text, scope := {{'__name__': '__main__'}}); print(code_digest(scope['f']))"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": "7"}, text=True
    )
    here = [code_digest(defined(source)) for source in sources]
    assert dict(zip(PROGRAMS, output.split(), strict=True)) == dict(zip(PROGRAMS, here, strict=True))


def test_docstrings_and_use_do_not_count():
    function = defined("@jax.jit\ndef f(x):\n 'Text'\n return x + 1")
    function(1)
    assert code_digest(function) == code_digest(defined("@jax.jit\ndef f(x): return x + 1"))


@pytest.mark.parametrize("body", ["return own.gain", "return getattr(own, name)", "from own import gain", "import own"])
def test_attributes_of_the_users_modules_count(monkeypatch, body):
    monkeypatch.setitem(sys.modules, "own", own := types.ModuleType("own"))
    function, own.gain = defined(f"def f(name): {body}", own=own), 1
    before, own.gain = code_digest(function), 2
    assert code_digest(function) != before


def test_installed_packages_count_by_version(monkeypatch):
    function = defined("def f(x): return np.mean(x)")
    before = code_digest(function)
    monkeypatch.setattr(packages, "version_of", lambda _: "0")
    monkeypatch.setattr(packages, "_release", packages._release.__wrapped__)
    assert code_digest(function) != before
    assert survey(function).has_user_code
    assert not survey(functools.partial(code_digest, [1])).has_user_code


def test_nothing_crashes_it():
    class Hostile:
        def __getattribute__(self, name):
            raise RuntimeError

    chain = functools.reduce(lambda inner, _: [inner], range(3000), [])
    assert (
        len(code_digest([Hostile(), chain, threading.Lock(), sys.stdout, (x for x in "a"), "\ud800", 10**5000])) == 32
    )


def test_a_class_with_a_validator_counts_by_its_code_and_not_its_address():
    def settings(limit):
        class Checked(pydantic.BaseModel):
            size: int = 1

            @pydantic.field_validator("size")
            @classmethod
            def capped(cls, size):
                return min(size, limit)

        return Checked

    first, same, other = map(settings, (3, 3, 4))
    assert code_digest(first) == code_digest(same) != code_digest(other)

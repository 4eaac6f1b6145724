import os
import subprocess
import sys
import threading
import types

import pytest

import panelpipe as pp
from panelpipe.simulation.fingerprint import Fingerprints, Opaque

# Each defines f. A 1 in the place of @ gives one function, and a 2 another.
SOURCES = {
    "constant": "f = lambda: @",
    "default": "def f(a=@): return a",
    "keyword default": "def f(*, a=@): return a",
    "closure": "f = (lambda a: lambda: a)(@)",
    "global": "a = @\nf = lambda: [a for _ in range(2)]",
    "helper": "def g(): return @\nf = lambda: g()",
    "recursion": "def g(n): return f(n - 1) if n else @\ndef f(n=1): return g(n)",
    "partial": "from functools import partial\nf = partial(lambda a: a, a=@)",
    "cache": "from functools import cache\ng = cache(lambda: @)\nf = lambda: g()",
    "decorator": "import numpy as np\nf = np.errstate(all='ignore')(lambda: @)",
    "vectorize": "import numpy as np\ng = np.vectorize(lambda a: a + @, otypes=[float])\nf = lambda: g([1])",
    "object": "class F:\n def __init__(self, a): self.a = a\n def __call__(self): return self.a\nf = F(@)",
    "inherited": "class A:\n @staticmethod\n def g(): return @\nclass F(A):\n def h(self): return self.g()\nf = F().h",
    "property": "class F:\n a = property(lambda self: @)\n def __call__(self): return self.a\nf = F()",
    "dataclass": "import dataclasses\n@dataclasses.dataclass\nclass A:\n a: int\na = A(@)\nf = lambda: repr(a)",
    "array": "import numpy as np\na = np.zeros(5000)\na[2500] = @\nf = lambda: np.exp(a).sum()",
    "set": "a = {'x', 'y', 'z', 'w@'}\nf = lambda: 'q' in a or 'q' in {'r', 's', 't'}",
    "frame": "import pandas as pd\na = pd.DataFrame({'x': ['a', 'b'], 'y': [1.0, @]})\nf = lambda: a.y.sum()",
    "sparse": "from scipy import sparse\na = sparse.eye_array(3).tocsr() * @\nf = lambda: a.sum()",
    "law": "from scipy import stats\na = stats.t(@)\nf = lambda: a.rvs() + stats.chi2.sf(1, 1)",
    "import": "def f():\n from math import log\n return log(@)",
}


def made(source, value=1):
    names = {"__name__": "__main__"}
    exec(source.replace("@s", "§s").replace("@d", "§d").replace("@", str(value)).replace("§", "@"), names)
    return names["f"]


def fingerprint(function):
    return Fingerprints().of(function)


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_a_change_is_noticed_and_a_call_or_a_comment_is_not(source):
    before = fingerprint(function := made(source))
    function()
    assert before == fingerprint(function) == fingerprint(made("# a comment\n\n" + source))
    assert before != fingerprint(made(source, 2))


def test_another_process_finds_the_same():
    code = f"from {__name__} import *\nprint(*(fingerprint(made(source)) for source in SOURCES.values()))"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, env=os.environ | {"PYTHONHASHSEED": "7"})
    assert printed.split() == [fingerprint(made(source)) for source in SOURCES.values()]


@pytest.mark.parametrize("source", ["import mine\nf = lambda: mine.g()", "def f():\n from mine import g\n return g()"])
def test_the_users_module_is_followed_as_far_as_it_is_used(source, monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", module := types.ModuleType("mine"))
    exec("a = b = 1\ndef g(): return a", vars(module))
    before = fingerprint(made(source))
    module.b = 2
    assert fingerprint(made(source)) == before
    module.a = 2
    assert fingerprint(made(source)) != before
    with pytest.raises(Opaque, match="all of the module mine"):
        fingerprint(made("import mine\nf = lambda: mine.a + (lambda module: module.b)(mine)"))


def test_what_cannot_be_seen_needs_a_version():
    lock = threading.Lock()
    for function in (lambda: lock, made("import numpy as np\nf = lambda: np.load('a')"), made("f = lambda: eval('a')")):
        with pytest.raises(Opaque):
            fingerprint(function)
        assert fingerprint(pp.Versioned(function, "1")) != fingerprint(pp.Versioned(function, "2"))
    with pytest.raises(pp.InputError, match="Two functions have the version"):
        fingerprint([pp.Versioned(min, "1"), pp.Versioned(max, "1")])

import re

import numpy as np
import pytest

from panelpipe.errors import InputError
from panelpipe.io.weights.align import align
from panelpipe.io.weights.weights import resolve


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def join(source, ids, *, groups=None, **options):
    ids = np.array(ids.split() if isinstance(ids, str) else ids, dtype=object)
    return align(resolve(source, options), ids, options, groups=groups)


def dense(source, ids, **options):
    return join(source, ids, **options).matrix.toarray().tolist()


def refusal(source, ids="a b c", **options):
    with pytest.raises(InputError) as caught:
        join(source, ids, **options)
    return str(caught.value)


def ties(weights):
    entries = weights.matrix.tocoo()
    ids = weights.ids
    return {(ids[i], ids[j]): value for i, j, value in zip(entries.row, entries.col, entries.data, strict=True)}


def advised(message, flag, which=0):
    """The option that a message suggests, as a keyword."""
    value = re.findall(rf'{flag} ("[^"]+"|\w[\w,]*\w|\w)', message)[which].strip('"')
    return {flag[2:].replace("-", "_"): int(value) if value.isdigit() else value}

"""Arrays in the client's memory that a cluster is sent once, however many graphs use them.

Each piece becomes a task's result. Unlike scattered data, that is made again when its worker dies, and needs no worker
to be there yet.
"""

import io
import operator
import pickle
import uuid
import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

FEWEST_BYTES = 2**18
"""A smaller array travels in the graph."""
PIECE_VALUES = 2**19


@dataclass(eq=False)
class _Whole:
    values: np.ndarray
    width: int
    """Of a piece, along the last axis."""
    sent: "WeakKeyDictionary[Any, dict[int, Any]]" = field(default_factory=WeakKeyDictionary)

    def piece(self, client: Any, number: int) -> Any:
        futures = self.sent.setdefault(client, {})
        if number not in futures or futures[number].cancelled():
            values = np.ascontiguousarray(self.values[..., number * self.width : (number + 1) * self.width])
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                futures[number] = client.submit(partial(operator.getitem, [values], 0), key=f"data-{uuid.uuid4().hex}")
        return futures[number]


_wholes: WeakSet[_Whole] = WeakSet()


class Resident(np.ndarray):
    """An array whose slices remember where in it they lie."""

    whole: _Whole | None = None
    spans: tuple[range, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        keys = [part for part in (key if isinstance(key, tuple) else (key,)) if part is not ...]
        part = np.asarray(self)[key]
        if self.whole is None or len(keys) != self.ndim or not all(isinstance(k, slice) and not k.step for k in keys):
            return part
        return _placed(part, self.whole, tuple(span[some] for span, some in zip(self.spans, keys, strict=True)))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)


def resident(values: np.ndarray, width: int = PIECE_VALUES) -> np.ndarray:
    """The array, which must not change from now on. It is sent in pieces of `width` along its last axis."""
    if values.nbytes < FEWEST_BYTES:
        return values
    _wholes.add(whole := _Whole(values, width))
    return _placed(values, whole, tuple(map(range, values.shape)))


def by_reference(argument: Any, client: Any) -> tuple[Any, list[Any]] | None:
    """If an argument holds resident arrays: a function that rebuilds it from a list of their pieces, and that list."""
    if not _wholes:
        return None
    import cloudpickle

    futures: list[Any] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> Any:
            if not isinstance(value, Resident) or value.whole is None or not value.size:
                return None
            *others, last = value.spans
            width, first = value.whole.width, len(futures)
            numbers = range(last.start // width, -(-last.stop // width))
            futures.extend(value.whole.piece(client, number) for number in numbers)
            cuts = [slice(max(last.start - number * width, 0), last.stop - number * width) for number in numbers]
            return first, [(*(slice(span.start, span.stop) for span in others), cut) for cut in cuts]

    Pickler(stream := io.BytesIO(), protocol=pickle.HIGHEST_PROTOCOL).dump(argument)
    return (partial(_rebuilt, stream.getvalue()), futures) if futures else None


def _placed(values: np.ndarray, whole: _Whole, spans: tuple[range, ...]) -> Resident:
    placed = values.view(Resident)
    placed.whole, placed.spans = whole, spans
    return placed


def _rebuilt(pickled: bytes, pieces: list[np.ndarray]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> np.ndarray:
            first, cuts = reference
            parts = [pieces[place][cut] for place, cut in enumerate(cuts, first)]
            return np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]

    return Unpickler(io.BytesIO(pickled)).load()

"""Values that a user may pass by mistake, and which of them each kind of argument takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from string import ascii_lowercase

import firedrake as fd
import numpy as np


def odd_values(study, seed):
    """Return them by name. The words, the numbers and the shapes change with the seed."""
    generator = np.random.default_rng(seed)
    word = "".join(generator.choice(list(ascii_lowercase), 9))
    length = int(generator.integers(31, 60))
    size = study.space.dim()
    return {
        "None": None,
        "word": word,
        "empty text": "",
        "bytes": word.encode(),
        "True": True,
        "zero": 0,
        "whole": int(generator.integers(1000, 2000)),
        "negative whole": -int(generator.integers(1, 4)),
        "float": float(generator.uniform(2.1, 2.9)),
        "negative float": -float(generator.uniform(0.1, 0.9)),
        "NaN": float("nan"),
        "infinity": float("inf"),
        "complex": complex(*generator.uniform(1, 2, 2)),
        "long array": np.sort(generator.uniform(1, 2, length)),
        "array of three axes": generator.uniform(1, 2, (2, length, 4)),
        "array of NaN": np.full(size, np.nan),
        "complex array": np.arange(1, size + 1) * (1 + 1j),
        "dates": np.datetime64("2021-03-01") + np.arange(size),
        "masked array": np.ma.masked_greater(np.arange(1.0, size + 1), 2),
        "empty list": [],
        "ragged list": [[1.0, 2.0, 3.0], [4.0]],
        "list of words": [word, word[::-1]],
        "empty dictionary": {},
        "unknown name": {word: 1.0},
        "number as a key": {length: 1.0},
        "set": {1.5, 2.5},
        "object": object(),
        "function of five": lambda a, b, c, d, e: None,
        "trial function": fd.TrialFunction(study.space),
        "form": fd.Function(study.space) * fd.dx,
        "vector field": fd.Function(study.vectors).assign(1.0),
        "field of another mesh": fd.Function(study.other_space).assign(1.0),
        "field of a like mesh": fd.Function(study.like_space).assign(1.0),
        "mesh": study.other_space.mesh(),
        "problem": study.problem,
        "result": study.result,
        "loaded result": study.loaded,
    }


@dataclass(frozen=True)
class Kind:
    """What an argument takes.

    Attributes
    ----------
    sensible
        The odd values that it may take. It must refuse all others.
    words
        What a refusal may call it, if not by its name.
    entries
        For a container: how to put a value into one, and the Kind of that value.
    """

    sensible: frozenset[str]
    words: tuple[str, ...] = ()
    entries: tuple[tuple[Callable, "Kind"], ...] = ()

    def __or__(self, other):
        return Kind(
            self.sensible | other.sensible, self.words + other.words, self.entries + other.entries
        )

    def called(self, *words):
        return replace(self, words=self.words + words)

    def holding(self, wrap, kind):
        return replace(self, entries=(*self.entries, (wrap, kind)))

    def by_name(self, name, kind):
        """Return this Kind, which may also be a dictionary that holds `kind` under `name`."""
        return self.holding(lambda value: {name: value}, kind.called(name))

    def cases(self, values):
        """Yield (label, value, whether it may be taken, what a refusal may call it)."""
        for label, value in values.items():
            yield label, value, label in self.sensible, self.words
        for wrap, kind in self.entries:
            for label, value, is_sensible, words in kind.cases(values):
                yield f"{label} as an entry", wrap(value), is_sensible, self.words + words


def takes(*names):
    return Kind(frozenset(names))


NOTHING_ODD = takes()
NONE = takes("None")
TEXT = takes("word", "empty text")
WORDS = takes("word")
# The first release took any false value, and None is the one that people write.
FLAG = takes("True", "zero", "None")
COUNT = takes("whole")
WHOLE = takes("whole", "zero")
INDEX = takes("zero")
POSITIVE = takes("whole", "float")
NONNEGATIVE = POSITIVE | takes("zero")
NUMBER = NONNEGATIVE | takes("negative whole", "negative float")
# Firedrake interpolates it, as it has the dimension and the extent of the problem's own.
LIKE_FIELD = takes("field of a like mesh")
FIELD = LIKE_FIELD | takes("field of another mesh", "vector field")
ARRAY = takes("long array", "array of three axes")
NO_NAMES = takes("None", "empty dictionary")
PROBLEM = takes("problem")
RESULT = takes("result")

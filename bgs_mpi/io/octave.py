"""Octave's text format, which is what its `save` writes unless told otherwise. Comments describe each variable."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import Source, listing
from bgs_mpi.io.stored import Series, Shape, Stored, describe
from bgs_mpi.io.text import batches, open_text

SIGNATURE = re.compile(r"^[ \t]*[#%] name: \S+\s+[#%] type: ", re.MULTILINE)
FACT = re.compile(r"^[ \t]*[#%] (name|type|rows|columns|ndims|nnz): (.*)\n", re.MULTILINE)
NUMERIC = re.compile(r"(global )?(sparse )?(float )?(complex |bool |u?int\d+ )?(diagonal )?(matrix|scalar)|bool")
MOST_AXES = 32
ADVICE = "Save it again with save -v7"


@dataclass
class Variable:
    facts: dict[str, str] = field(default_factory=dict)
    text: str = ""

    def _damage(self, cause: str) -> InputError:
        return InputError(f"it is cut off or damaged: the variable {self.facts['name']} {cause}")

    def _sizes(self, words: list[str]) -> Shape:
        if not 0 < len(words) <= MOST_AXES or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
            raise self._damage("does not give its size")
        return tuple(map(int, words))

    @property
    def shape(self) -> Shape:
        if not self.facts["type"].endswith("matrix"):
            return 1, 1
        if "ndims" in self.facts and not re.search("sparse|diagonal", self.facts["type"]):
            return self._sizes(self.text.partition("\n")[0].split())
        return self._sizes([self.facts.get("rows", ""), self.facts.get("columns", "")])

    def numbers(self, count: int) -> np.ndarray:
        text = self.text.partition("\n")[2] if "ndims" in self.facts else self.text
        try:
            numbers = np.array(re.sub(r"[(,)]|^[#%].*", " ", text, flags=re.M).replace("NA", "nan").split(), float)
        except ValueError as error:
            raise self._damage(f"is not all numbers ({error!s:.80})") from None
        if len(numbers) != count:
            raise self._damage(f"has {len(numbers)} numbers, not {count}")
        if not self.text.endswith("\n"):
            raise self._damage("has no line end after its last number")
        return numbers

    def stored(self, source: Source) -> Stored:
        import scipy.sparse

        kind, shape = self.facts["type"].split(), self.shape
        parts, indices = 1 + ("complex" in kind), 2 * ("sparse" in kind)
        count = min(shape) if "diagonal" in kind else math.prod(shape)
        if indices:
            (count,) = self._sizes([self.facts.get("nnz", "")])
        if 0 in shape:
            raise InputError(f"its matrix is empty ({describe(shape)})")
        table = self.numbers(count * (indices + parts)).reshape(count, indices + parts)
        with np.errstate(all="ignore"):
            values = np.ascontiguousarray(table[:, indices:], "f4" if "float" in kind else "f8")
        values = values.view(f"c{2 * values.itemsize}" if parts == 2 else values.dtype).ravel()
        if not indices and "diagonal" not in kind:
            return Stored.from_array(values.reshape(shape, order="F" if "ndims" in self.facts else "C"))
        places = table[:, :2].T - 1 if indices else np.array([np.arange(count)] * 2)
        if not ((places >= 0) & (shape > places.T).T & (places == np.floor(places))).all():
            raise InputError(f"it is damaged: an entry lies outside its {describe(shape)} matrix")
        return Stored.from_sparse(scipy.sparse.coo_matrix((values, places.astype(np.int64)), shape), source.allowance)


def open_octave(source: Source) -> Stored | Series:
    pieces, held = [], 0
    with open_text(source.path) as file:
        for _, text in batches(source, file, 50_000):
            pieces.append(text)
            held += len(text)
            source.allowance.require(8 * held, "reading it as text")
    variables: dict[str, Variable] = {}
    variable = Variable()
    parts = FACT.split("".join(pieces))
    for key, value, text in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        if key == "name":
            # The last one counts, as when Octave loads a file that was appended to.
            variable = variables[value.strip()] = Variable()
        # What these contain looks like further variables.
        if key == "type" and re.search("cell|struct|class|object|function", value):
            raise InputError(f"it is in Octave's text format, and holds a {value}. {ADVICE}")
        variable.facts[key], variable.text = value.strip(), text
    numeric = {name: item for name, item in variables.items() if NUMERIC.fullmatch(item.facts.get("type", ""))}
    if not numeric or (source.name in variables and source.name not in numeric):
        raise InputError(
            f"it is in Octave's text format, where only plain, sparse and diagonal matrices are read. {ADVICE}"
        )
    # A range or a permutation may be what was wanted, so it is not passed over in silence.
    if others := [name for name in variables if name not in numeric and source.name is None]:
        source.doubt(f"skipped the variable {listing(others)} (not a plain matrix)")
    return source.choose(
        {name: item.shape for name, item in numeric.items()}, lambda name: numeric[name].stored(source)
    )

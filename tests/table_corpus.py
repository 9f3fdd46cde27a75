"""Text tables whose true content is known, in the styles of the programs, instruments and people that write them.

pandas and NumPy write their own. The other styles are imitated.
"""

import io
import random
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

NAMES = ["time", "x", "u_mean", "T1", "error", "Na", "load", "p (kPa)", "Größe", "k-eps", "dt", "unknown", "flow rate"]
UNITS = ["s", "m/s", "K", "1/s", "(mol)", "kg", "[Pa]", "%", "metres", "Kelvin", "n.d."]
TITLES = ["Results", "Measured values", "Run 7 of the wind tunnel", "3 runs at room temperature", "Trial B, repeated"]
PLACES = ["Paris", "New York", "Oslo", "Lima", "Cairo", "San Juan", "Perth", "Quito", "Accra", "Kyoto", "Bern", "Riga"]
WRITERS = []


@dataclass
class Table:
    lines: list[str]
    truth: np.ndarray | None
    """None if a row is damaged, so that no reading is right."""
    header: int
    """The number of lines above the data."""
    columns: str = ""
    decimal: str = "point"
    kind: str = ""
    content: bytes = b""

    def verdict(self, matrix, warned):
        if matrix is None:
            return "refused"
        right = self.truth is not None and np.array_equal(matrix, self.truth)
        return "right" if right else "wrong, with a warning" if warned else "silently wrong"


class Draw(random.Random):
    def matrix(self, n=None, m=None):
        """Values that every style below spells exactly."""
        m, n = m or self.choice([2, 3, 4, 5, 8, 12]), n or self.choice([1, 2, 2, 3, 3, 4, 6])
        scale = self.choice([1, 10, 1000])
        X = np.array([[round(self.gauss(0, scale), 4) for _ in range(n)] for _ in range(m)])
        match self.choice(["noise"] * 4 + ["counts", "steps", "times", "from the origin", "design"]):
            case "counts":
                X = np.array([[self.randrange(10) for _ in range(n)] for _ in range(m)], float)
            case "steps":
                X[:, 0] = self.choice([0, 1, 10]) + self.choice([1, 1, 10]) * np.arange(m)
            case "times":
                X[:, 0] = np.arange(m) / 4
            case "from the origin":
                X[0] = self.choice([range(n), [0] * n, [m - 1, 2, 1, 1, 1, 1][:n], [1, 2, m - 1, 1, 1, 1][:n]])
            case "design":
                X[:, 0] = 1
        return X

    def names(self, n, words=False):
        return self.sample([name for name in NAMES if not (words and " " in name)], n)

    def maybe(self, value, chance=0.5):
        return value if self.random() < chance else type(value)()


def rows(X, separator=",", form="{:.10g}", decimal="point", end=""):
    mark = "," if decimal == "comma" else "."
    return [separator.join(form.format(x).replace(".", mark) for x in row) + end for row in X]


def under(heading, body, X, **rest):
    return Table([*heading, *body], X, len(heading), **rest)


def writer(weight):
    return lambda write: WRITERS.extend([write] * weight)


def frame(draw, X, index, columns, /, **options):
    text = pd.DataFrame(X, index, columns).to_csv(
        sep=draw.choice(",,,;\t"), float_format=draw.choice([None, "%.4f"]), **options
    )
    return Table(text.splitlines(), X, len(text.splitlines()) - len(X))


@writer(4)
def pandas_with_an_index(draw):
    m, n = (X := draw.matrix()).shape
    pairs = pd.MultiIndex.from_arrays([["u", "v"] * 6, range(12)])
    gaps, dates = sorted(draw.sample(range(30), m)), pd.date_range("2024-01-30", periods=m)
    index = draw.choice([None, None, gaps, dates, PLACES[:m], pairs[:m], np.arange(m) / 2])
    columns = draw.choice([None, draw.names(n), draw.names(n), np.arange(n) / 10, range(2019, 2019 + n), pairs[:n]])
    table = frame(draw, X, index, columns)
    # Numbers after the file's name would be taken for the names 0, 1, 2.
    chosen = columns is not None and not isinstance(index, pd.MultiIndex) and draw.random() < 0.3
    return replace(table, columns=f"2-{n + 1}" * chosen)


@writer(2)
def pandas_without_an_index(draw):
    n = (X := draw.matrix()).shape[1]
    columns = draw.choice([None, draw.names(n), draw.names(n), draw.names(n)])
    return frame(draw, X, None, columns, index=False, header=draw.random() < 0.8, quoting=draw.choice([0, 0, 1, 2]))


@writer(1)
def numbers_as_names(draw):
    n = (X := draw.matrix()).shape[1]
    return frame(draw, X, None, draw.choice([range(2019, 2019 + n), range(400, 400 + 50 * n, 50)]), index=False)


@writer(3)
def numpy_savetxt(draw):
    n, separator, file = (X := draw.matrix()).shape[1], draw.choice("  ,\t;"), io.StringIO()
    X = X + 1j * X[::-1] if draw.random() < 0.15 else X
    header = draw.maybe(separator.join(draw.names(n, words=True)))
    comments = draw.choice(["# ", "# ", "", "%"])
    np.savetxt(file, X, draw.choice(["%.18e", "%.4f", "%.10g"]), separator, header=header, comments=comments)
    return Table(file.getvalue().splitlines(), X, int(bool(header)))


@writer(3)
def r(draw):
    m, n = (X := draw.matrix()).shape
    separator, decimal = draw.choice([(",", "point"), (";", "comma"), (" ", "point"), ("\t", "point")])
    is_csv = separator in ",;"
    quote = '"{}"'.format if is_csv or draw.random() < 0.7 else str
    numbers = [range(1, m + 1)] * 2 + [sorted(draw.sample(range(1, 30), m)), []]
    labels = draw.choice([*numbers, PLACES[:m]] if quote is not str else numbers)
    names = [""] * bool(labels and is_csv) + draw.choice([draw.names(n, quote is str), [f"V{k + 1}" for k in range(n)]])
    body = rows(X, separator, decimal=decimal)
    body = [f"{quote(label)}{separator}{row}" for label, row in zip(labels, body, strict=False)] or body
    return under([separator.join(map(quote, names))], body, X, decimal=decimal)


@writer(2)
def matlab(draw):
    n = (X := draw.matrix()).shape[1]
    heading, separator, form = draw.choice(
        [
            ([], "", "{:17.8e}"),
            ([], ",", "{:.10g}"),
            ([], "\t", "{:.10g}"),
            ([",".join(f"Var{k + 1}" for k in range(n))], ",", "{:.10g}"),
            (["", "A =", ""], "", "{:12.4f}"),
            (["% " + draw.choice(TITLES)], " ", "{:f}"),
        ]
    )
    return under(heading, rows(X, separator, form, end=draw.maybe("\t") * (separator == "\t")), X)


@writer(5)
def spreadsheet(draw):
    n = (X := draw.matrix()).shape[1]
    separator, decimal = draw.choice([(",", "point"), (";", "comma"), ("\t", "point"), ("\t", "comma")])
    left, right = [""] * draw.maybe(1, 0.15), [""] * draw.maybe(draw.choice([1, 2]), 0.25)

    def line(cells):
        cells = [f'"{cell}"' if separator in cell else cell for cell in [*cells, *[""] * (n - len(cells))]]
        return separator.join([*left, *cells, *right])

    groups = [["", "Inlet"], ["", "Inlet", "Outlet"], ["Inlet", "", "Outlet"]]
    heading = [
        *draw.maybe([[draw.choice(TITLES[:3])], *draw.maybe([[]])], 0.4),
        *draw.maybe([draw.choice(groups)[:n]], 0.3),
    ]
    heading += [draw.names(n), *draw.maybe([draw.maybe([""]) + draw.sample(UNITS, n)], 0.3)]
    grouping = {"point": str.maketrans("", ""), "comma": str.maketrans(",.", ".,")}[decimal]
    form = draw.choice(["{:.10g}", "{:.10g}", "{:,.4f}"])
    body = [line([form.format(x).translate(grouping) for x in row]) for row in X]
    return under([line(cells[:n]) for cells in heading], body + draw.maybe([line([])] * 2, 0.2), X, decimal=decimal)


@writer(3)
def fortran(draw):
    m, n = (X := draw.matrix()).shape
    names = "".join(f"{name:>14}" for name in draw.names(n, words=True))
    rule = draw.choice(["*" * 14 * n, "-" * 14 * n, "      ********" * n, "      ========" * n])
    sizes = [f"{m} {n}", f"{m}", f"{m} {n} ! rows and columns of the matrix", f"{m} # rows", f"{m} {n} # rows, columns"]
    heading = draw.choice(
        [[], [names], [names, rule], [rule, names, rule], [draw.choice(TITLES)], [draw.choice(sizes)]]
    )
    body = rows(X, "", draw.choice(["{:14.4f}", "{:18.9E}"]))
    return under(heading, [row.replace("E", draw.choice("ED")) for row in body], X)


@writer(3)
def instrument(draw):
    n, separator = (X := draw.matrix(draw.choice([2, 3, 4]))).shape[1], draw.choice(",,;\t")
    settings = [("Model", "XR-200"), ("Gain", "4"), ("Error", "0.05"), ("Date", "2024-03-01"), ("Operator", "lab 2")]
    count = draw.choice([1, 3, 5, 5, 40, 40, 1200])
    heading = [draw.choice([separator, ": ", " = "]).join(draw.choice(settings)) for _ in range(count)]
    names = draw.names(n)
    heading += [*draw.maybe([""]), *draw.maybe(["[Data]"]), separator.join(names)]
    heading += draw.maybe([separator.join(draw.sample(UNITS, n))], 0.3)
    table = under(heading, rows(X, separator, end=draw.maybe(separator, 0.4)), X)
    return replace(table, truth=X[:, [1, 0]], columns=f"{names[1]},{names[0]}") if draw.random() < 0.25 else table


@writer(4)
def typed_by_hand(draw):
    n, separator = (X := draw.matrix()).shape[1], draw.choice([" ", "  ", ", ", ",", "\t", " | ", "; "])
    names = separator.join(draw.names(n, words=separator.isspace()))
    title, unit = draw.choice(TITLES), separator.join(draw.sample(UNITS, n))
    heading = draw.choice([[], [], [names], [title], [title, names], [title, "", names], [names, unit], [f"# {title}"]])
    body = [row + draw.maybe("  # checked", 0.05) for row in rows(X, separator)]
    body.insert(draw.randrange(1, len(body)), *draw.choice([[""], ["# after lunch"], [""]]))
    return under(heading, body, X)


@writer(2)
def records_with_text(draw):
    n = (X := draw.matrix()).shape[1]
    names, separator = draw.names(n), draw.choice(",;\t")
    remarks = ["ok", "", '"late, and wet"', "v1.2", "n/a"]
    body = [
        separator.join([city, row, draw.choice(remarks)]) for city, row in zip(PLACES, rows(X, separator), strict=False)
    ]
    heading = [*draw.maybe([draw.choice(TITLES[:3])], 0.3), separator.join(["site", *names, "remark"])]
    return under(heading, body, X, columns=draw.choice([",".join(names), f"2-{n + 1}"]))


@writer(1)
def summed_up(draw):
    m, n = (X := draw.matrix()).shape
    footer = draw.choice([["Total"], ["Mean", "SD"], ["min", "max"], ["Average", "Std Dev"], ["mean", "sd", "n"]])
    labels, values = PLACES[:m] + footer, rows([*X, *[X.sum(axis=0)] * len(footer)])
    return under(["," + ",".join(draw.names(n))], [*map(",".join, zip(labels, values, strict=True))], None)


@writer(2)
def damaged(draw):
    m, n = (X := draw.matrix(draw.choice([2, 3, 4]))).shape
    separator, row = draw.choice(", \t;"), draw.choice([0, 0, draw.randrange(m)])
    body = rows(X, separator)
    mark = draw.choice(["N/A", "NA", "nan", "-nan(ind)", "#DIV/0!", "********", "1.#QNAN", "missing", "<NA>"])
    cells = body[row].split(separator)
    body[row] = separator.join(draw.choice([[mark] * n, [cells[0], mark], [mark, *cells[1:]], [*cells[:-1], mark]]))
    return under([separator.join(draw.names(n, words=True))], body, None)


def late_decimal_mark(separator, early, late, decimal):
    """More than a megabyte of rows that leave the mark open."""
    values = [float(cell.replace(*{"point": (",", ""), "comma": (",", ".")}[decimal])) for cell in (early, late)]
    X = np.array([[values[0]] * 30] * 7000 + [[values[1]] * 30])
    lines = [separator.join([early] * 30)] * 7000 + [separator.join([late] * 30)]
    return Table(lines, X, 0, decimal=decimal, kind="late_decimal_mark", content="\n".join([*lines, ""]).encode())


def corpus(count, seed=0):
    yield late_decimal_mark("\t", "1,250", "2,5", "comma")
    yield late_decimal_mark(";", "1.250", "2.5", "point")
    for index in range(count - 2):
        draw, write = Draw(f"{seed} {index}"), WRITERS[index % len(WRITERS)]
        table, newline = write(draw), draw.choice(["\n", "\n", "\r\n"])
        text = newline.join(table.lines) + draw.maybe(newline, 0.9)
        encoding = draw.choice(["utf-8"] * 6 + ["utf-8-sig", "utf-16", *["cp1252"] * table.columns.isascii()])
        yield replace(table, kind=write.__name__, content=text.encode(encoding))

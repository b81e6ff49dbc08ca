"""statsmodels' table and summary, held to 80 columns and safe for any name."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, zip_longest
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from penreg.report.markup import Name, pad, printable, to_csv, to_html, to_latex, width, wrap

WIDTH = 80
_GAP = 2
_LEAST_STUB = 16  # columns left for the names before a table is tightened, or cut into panels
_WIDEST_LABEL = 22  # a longer label over a group of columns is wrapped
_RULE = "1px solid #888"


class _Table(SimpleTable):
    """Cells of text. The methods that write them ignore statsmodels' format options."""

    def __init__(self, rows: Sequence[Sequence[str]], title: str) -> None:
        super().__init__([[printable(cell) for cell in row] for row in rows], title=title)

    def _cells(self) -> list[list[str]]:
        rows = [[str(cell.data) for cell in row] for row in self]
        return [
            [Name(text) if self._is_name(rows, i, j) else text for j, text in enumerate(row)]
            for i, row in enumerate(rows)
        ]

    def _is_name(self, rows: list[list[str]], i: int, j: int) -> bool:
        raise NotImplementedError

    def _title_lines(self, room: int) -> list[str]:
        lines = wrap(self.title, room) if self.title else []
        return [pad(line, room, "^").rstrip() for line in lines]

    def _html(self, rows: list[str]) -> str:
        # The last two classes keep a notebook from typesetting a name with dollar signs.
        start = (
            '<table class="simpletable tex2jax_ignore mathjax_ignore" style="border-collapse:'
            f"collapse;margin:0 0 1em;font-variant-numeric:tabular-nums;border-top:{_RULE};"
            f'border-bottom:{_RULE};min-width:42em">'
        )
        caption = '<caption style="caption-side:top;font-weight:bold;padding:0.4em">{}</caption>'
        title = [caption.format(to_html(self.title))] if self.title else []
        return "\n".join([start, *title, *rows, "</table>"])

    def _latex(self, columns: str, rows: list[str], center: bool) -> str:
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *rows, r"\bottomrule"]
        lines.append(r"\end{tabular}")
        if center:
            title = [rf"\textbf{{{to_latex(self.title)}}}\par\smallskip"] if self.title else []
            lines = [r"\begin{center}", *title, *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self, **options: Any) -> str:
        """Return the table as CSV."""
        return to_csv(self._cells())

    def __repr__(self) -> str:
        return self.as_text()


def _html_cell(tag: str, text: str, align: str, span: int = 1, style: str = "") -> str:
    across = f' colspan="{span}"' if span > 1 else ""
    look = f"text-align:{align};padding:0.15em 0.6em{style}"
    return f'<{tag}{across} style="{look}">{to_html(text)}</{tag}>'


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


class FactTable(_Table):
    """Two lists of labelled values, side by side."""

    def __init__(
        self, title: str, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]
    ) -> None:
        sides = [[(f"{label}:", value) for label, value in side] for side in (left, right)]
        super().__init__([[*a, *b] for a, b in zip_longest(*sides, fillvalue=("", ""))], title)

    def _is_name(self, rows: list[list[str]], i: int, j: int) -> bool:
        return j % 2 == 0 or rows[i][j - 1] == "Response:"

    def as_text(self, **options: Any) -> str:
        """Return the table as text."""
        lines, room = [*self._title_lines(WIDTH), "=" * WIDTH], WIDTH // 2 - _GAP
        halves: tuple[list[str], list[str]] = ([], [])
        for row in self._cells():
            for half, (label, value) in zip(halves, (row[:2], row[2:]), strict=True):
                rest = room - width(label)
                parts = zip_longest([label], wrap(value, rest - 1), fillvalue=" " * len(label))
                half += [start + pad(part, rest, ">") for start, part in parts]
        for pair in zip_longest(*halves, fillvalue=" " * room):
            lines.append((" " * 2 * _GAP).join(pair).rstrip())
        return "\n".join(line for line in lines if line)

    def as_html(self, **options: Any) -> str:
        """Return the table as HTML."""
        looks = [("th", "left"), ("td", "right")] * 2
        rows = [
            "".join(_html_cell(tag, c, align) for c, (tag, align) in zip(row, looks, strict=True))
            for row in self._cells()
        ]
        return self._html([f"<tr>{row}</tr>" for row in rows])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Return the table as LaTeX, for the booktabs package."""
        rows = [_latex_row([to_latex(cell) for cell in row]) for row in self._cells()]
        return self._latex(r"lr@{\qquad}lr", rows, center)


class NumberTable(_Table):
    """Named rows of numbers under a header.

    With `groups`, a label and a number of columns each, the table gains a row of
    labels on top, and each row of `foot` has a name and one value for each group.
    """

    def __init__(
        self,
        header: Sequence[str],
        body: Sequence[Sequence[str]],
        groups: Sequence[tuple[str, int]] = (),
        foot: Sequence[Sequence[str]] = (),
    ) -> None:
        sizes = [size for _, size in groups] or [1] * len(header)
        edges = list(accumulate(sizes, initial=1))
        self._groups = list(map(range, edges, edges[1:]))
        self._n_top, self._n_foot = int(bool(groups)), len(foot)
        top = [self._spread(["", *(label for label, _ in groups)])] if groups else []
        super().__init__([*top, ["", *header], *body, *map(self._spread, foot)], title="")

    def _is_name(self, rows: list[list[str]], i: int, j: int) -> bool:
        return j == 0 or i < self._n_top

    def _spread(self, values: Sequence[str]) -> list[str]:
        row = [values[0]] + [""] * (self._groups[-1].stop - 1)
        for group, value in zip(self._groups, values[1:], strict=True):
            row[group.start] = value
        return row

    def _parts(self) -> tuple[list[list[str]], ...]:
        """Return the rows of labels, the header with the body, and the foot."""
        cells = self._cells()
        end = len(cells) - self._n_foot
        return cells[: self._n_top], cells[self._n_top : end], cells[end:]

    def as_text(self, **options: Any) -> str:
        """Return the table as text. Groups that are too wide together are cut into panels."""
        top, middle, foot = self._parts()
        widths = [max(map(width, column)) + _GAP for column in zip(*middle, strict=True)]
        for group in self._groups:
            label = max((width(row[group.start]) for row in top + foot), default=0)
            lack = min(label, _WIDEST_LABEL) + _GAP - sum(widths[j] for j in group)
            widths[group.start] += max(lack, 0)
        longest = max(width(row[0]) for row in middle + foot)
        # Groups make sense alone, so they give way to the names. Single columns only close up.
        least = min(longest, 2 * _LEAST_STUB if top else _LEAST_STUB)
        if not top and least + sum(widths[1:]) > WIDTH:
            widths, least = [room - 1 for room in widths], 0
        panels: list[list[range]] = [[]]
        for group in self._groups:
            if panels[-1] and least + sum(widths[panels[-1][0].start : group.stop]) > WIDTH:
                panels.append([])
            panels[-1].append(group)
        texts = [self._panel(panel, widths, longest, (top, middle, foot)) for panel in panels]
        room = len(texts[0][0])
        return "\n".join([*self._title_lines(room), "\n\n".join(map("\n".join, texts))])

    def _panel(
        self, groups: list[range], widths: list[int], longest: int, parts: tuple[Any, ...]
    ) -> list[str]:
        top, (header, *body), foot = parts
        shown = range(groups[0].start, groups[-1].stop)
        stub = min(longest, WIDTH - sum(widths[j] for j in shown))
        if not top:  # as wide as the facts above it
            extra = min((WIDTH - stub - sum(widths[j] for j in shown)) // len(shown), 4)
            widths = [room + extra for room in widths]
            stub = WIDTH - sum(widths[j] for j in shown)
        spans = [sum(widths[j] for j in group) for group in groups]

        def line(name: str, rest: str) -> list[str]:
            if width(name) <= stub:
                return [(pad(name, stub) + rest).rstrip()]
            return [*wrap(name.rstrip(), WIDTH), (" " * stub + rest).rstrip()]

        def plain(row: list[str]) -> list[str]:
            return line(row[0], "".join(pad(row[j], widths[j], ">") for j in shown))

        def across(row: list[str]) -> Iterator[str]:
            wrapped = [wrap(row[g.start], s - _GAP) for g, s in zip(groups, spans, strict=True)]
            for name, *texts in zip_longest(row[:1], *wrapped, fillvalue=""):
                cells = (pad(t, s - _GAP, "^") for t, s in zip(texts, spans, strict=True))
                yield from line(name, "".join(" " * _GAP + cell for cell in cells))

        total = stub + sum(spans)
        lines = ["=" * total, *(text for row in top for text in across(row))]
        if top:
            lines.append(" " * stub + "".join(" " * _GAP + "-" * (s - _GAP) for s in spans))
        lines += [*plain(header), "-" * total, *(text for row in body for text in plain(row))]
        if foot := [row for row in foot if any(row[j] for j in shown)]:
            lines += ["-" * total, *(text for row in foot for text in across(row))]
        return [*lines, "=" * total]

    def as_html(self, **options: Any) -> str:
        """Return the table as HTML."""
        top, (header, *body), foot = self._parts()

        def line(row: list[str], tag: str, spanning: bool, style: str = "") -> str:
            if spanning:
                cells = [_html_cell(tag, row[g.start], "center", len(g)) for g in self._groups]
            else:
                cells = [_html_cell(tag, c, "right", 1, ";white-space:nowrap") for c in row[1:]]
            return f"<tr{style}>{_html_cell('th', row[0], 'left')}{''.join(cells)}</tr>"

        above, below = (f' style="border-{side}:{_RULE}"' for side in ("top", "bottom"))
        rows = ["<thead>", *(line(row, "th", True) for row in top)]
        rows += [line(header, "th", False, below), "</thead>", "<tbody>"]
        rows += [line(row, "td", False) for row in body]
        rows += [line(row, "td", True, "" if i else above) for i, row in enumerate(foot)]
        return self._html([*rows, "</tbody>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Return the table as LaTeX, for the booktabs package."""
        top, middle, foot = self._parts()

        def across(row: list[str]) -> str:
            cells = [
                rf"\multicolumn{{{len(g)}}}{{c}}{{{to_latex(row[g.start])}}}" for g in self._groups
            ]
            return _latex_row([to_latex(row[0]), *cells])

        header, *body = (_latex_row([to_latex(cell) for cell in row]) for row in middle)
        rows = [across(row) for row in top]
        if top:
            rows.append(" ".join(rf"\cmidrule(lr){{{g.start + 1}-{g.stop}}}" for g in self._groups))
        rows += [header, r"\midrule", *body]
        if foot:
            rows += [r"\midrule", *map(across, foot)]
        return self._latex("l" + "r" * (len(middle[0]) - 1), rows, center)


class Summary(summary.Summary):
    """Tables with notes below them.

    Attributes
    ----------
    tables : list of statsmodels.iolib.table.SimpleTable
        Each can be written alone, as in ``tables[1].as_latex_tabular()``.
    extra_txt : str or None
        The notes, one to a line.
    """

    def __init__(self, tables: Sequence[SimpleTable], notes: Sequence[str]) -> None:
        self.tables = list(tables)
        self.extra_txt = "\n".join(map(printable, notes)) or None

    @property
    def _notes(self) -> list[str]:
        return list(map(Name, self.extra_txt.split("\n"))) if self.extra_txt else []

    def as_text(self) -> str:
        """Return the summary as text of at most 80 columns."""
        notes = [line for note in self._notes for line in wrap(note, WIDTH, "  ")]
        return "\n".join([*(table.as_text() for table in self.tables), *notes])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        start = '<p class="tex2jax_ignore mathjax_ignore" style="max-width:48em;margin:0.3em 0">'
        notes = [f"{start}<small>{to_html(note)}</small></p>" for note in self._notes]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, for the booktabs package."""
        notes = [rf"\noindent{{\footnotesize {to_latex(note)}\par}}" for note in self._notes]
        return "\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        """Return the summary as CSV. Text that would run as a formula gets an apostrophe."""
        notes = [to_csv([note] for note in self._notes)] if self._notes else []
        return "\n\n".join([*(table.as_csv() for table in self.tables), *notes]) + "\n"

    def __repr__(self) -> str:
        return self.as_text()

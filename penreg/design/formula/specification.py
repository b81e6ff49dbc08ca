"""Decide what each part of a formula means for one table."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from penreg._messages import listing
from penreg.design.formula import parser
from penreg.design.formula.expressions import Expression, bind
from penreg.design.response import Reading
from penreg.design.tables.columns import is_missing
from penreg.design.tables.table import Table
from penreg.exceptions import DataWarning, warn

_SPECIALS = ("offset", "cluster", "strata")
_ROW_NUMBERS = re.compile(r"\s*(Unnamed: \d+|level_0|__index_level_\d+__|)\s*")


class Specification:
    """The response, per-row expressions and terms of a formula.

    A factor is known by a key: its column's name, or else its code.

    Attributes
    ----------
    response : list of Expression
        One, or successes and failures.
    per_row : dict
        For "offset", "status" and the like, the expressions that supply it.
    terms : list of tuple
        The keys of the factors of each term.
    expressions : dict
        The expression of each key. Columns that only ``.`` brought in have none.
    labels : dict
        The name shown for a key, where the two differ.
    swept : set
        The columns that only ``.`` brought in.
    """

    def __init__(
        self,
        sides: tuple[list[str], list[str]],
        table: Table,
        namespace: Mapping[str, Any],
        arguments: Mapping[str, Any],
        reading: Reading,
    ) -> None:
        self._table, self._namespace, self._reading = table, namespace, reading
        self._arguments = arguments
        self._specials: set[str] = set()
        self.per_row: dict[str, list[Expression]] = {}
        self.expressions: dict[str, Expression] = {}
        self.labels: dict[str, str] = {}
        for name, value in arguments.items():
            if isinstance(value, str):
                table.require([value])
                self.per_row[name] = [self._bind(value)]
        left, right = sides
        self.response = self._read_response(left)
        for token in dict.fromkeys(right):
            self._read_special(token)
        self._dot = self._unused_columns() if "." in right else []
        reader = parser.Parser(right, self._keys)
        found = reader.parse()
        self.intercept = not reading.has_intercept or found.intercept is not False
        self.terms = self._without_specials(list(found.found.values()), reader.removed)
        self.keys = list(dict.fromkeys([key for term in self.terms for key in term]))
        self.swept = set(self._dot).intersection(self.keys).difference(self.expressions)
        self._check_terms()

    def _bind(self, code: str) -> Expression:
        code = code if code in self._table else parser.normalize(code)
        return bind(code, self._table, self._namespace)

    def _read_response(self, parts: list[str]) -> list[Expression]:
        call = parser.call_arguments(parts[0], "Surv", "cbind") if len(parts) == 1 else None
        if call and call[0] == "Surv":
            return [self._read_surv(call[1], call[2])]
        if call:
            parts = call[1] + list(call[2].values())
        if not 1 <= len(parts) <= (1 if self._reading.is_survival else 2):
            other = "Surv(time, event)" if self._reading.is_survival else "successes + failures"
            raise ValueError(
                f"The response has {len(parts)} parts: {listing(parts)}. Give one column or "
                f"{other}, and put a sum in I()."
            )
        return [self._bind(part) for part in parts]

    def _read_surv(self, positional: list[str], named: dict[str, str]) -> Expression:
        if not self._reading.is_survival:
            raise ValueError("A Surv() response needs a Cox model: use PenalizedCoxPH.")
        slots = [slot for slot in ("time", "time2", "event") if slot not in named]
        given = dict(zip(slots, positional, strict=False)) | named
        codes = [given[slot] for slot in ("time", "time2", "event") if slot in given]
        if "time" not in given or len(codes) != len(positional) + len(named):
            raise ValueError("Write Surv(time, event) or Surv(start, stop, event).")
        if self._reading.causes and len(codes) == 3:
            raise ValueError(
                "Fine and Gray's model takes subjects who are followed from time 0. Write "
                "Surv(time, status), or model the cause's hazard with PenalizedCoxPH."
            )
        status = "event" if self._reading.causes else "status"
        roles = ("entry", "time", status) if len(codes) == 3 else ("time", status)
        parts = {role: self._bind(code) for role, code in zip(roles, codes, strict=False)}
        time = parts.pop("time")
        for role, expression in parts.items():
            if role in self._arguments:
                raise ValueError(f"Surv() already gives the {role}. Leave out {role}=.")
            self.per_row[role] = [expression]
        return time

    def _read_special(self, token: str) -> None:
        call = None if token in self._table else parser.call_arguments(token, *_SPECIALS)
        if call is None or parser.normalize(token) in self._specials:
            return
        name, codes, named = call
        if name == "strata" and self._reading.kind not in ("survival", "matched"):
            raise ValueError(
                f"{token} needs a Cox model, or for matched sets PenalizedConditionalLogit. Here, "
                "add the column as a factor, C()."
            )
        if named or not codes or (len(codes) > 1 and name == "offset"):
            count = "one column" if name == "offset" else "columns"
            raise ValueError(f"Cannot read {token}: {name}() takes {count} and no options.")
        self._specials.add(parser.normalize(token))
        for code in codes:
            role = "cluster2" if name == "cluster" and name in self.per_row else name
            if role == "cluster2" and role in self.per_row:
                raise ValueError("Clusters can be crossed in two ways at most. Keep two columns.")
            if name == "cluster" and name in self._arguments:
                raise ValueError(
                    "The cluster is given twice. Keep cluster= or cluster(), but not both."
                )
            self.per_row.setdefault(role, []).append(self._bind(code))

    def _unused_columns(self) -> list[str]:
        """List what `.` stands for."""
        sources = [*self.response, *(e for group in self.per_row.values() for e in group)]
        used = {column for expression in sources for column in expression.columns}
        used.update(self._columns_passed_as_series())
        return [name for name in self._table.names if name not in used]

    def _columns_passed_as_series(self) -> list[str]:
        """Find the columns given as `weights=data.w`, which `.` must leave out like "w"."""
        table, found = self._table, []
        for argument, value in self._arguments.items():
            name = str(getattr(value, "name", None))
            if name in table.position:
                given = pd.Series(table.selection.align(argument, value)).reset_index(drop=True)
                if given.equals(table.column(name).reset_index(drop=True)):
                    found.append(name)
        return found

    def _keys(self, token: str) -> list[str]:
        if token == ".":
            return self._dot
        code = token if token in self._table else parser.normalize(token)
        if code in self._specials:
            return [code]
        expression = self.expressions.get(code) or bind(code, self._table, self._namespace)
        key = expression.code
        if key not in self.expressions and key != code and not self._dot:
            self.labels[key] = code
        self.expressions.setdefault(key, expression)
        return [key]

    def _without_specials(
        self, terms: list[parser.Term], removed: list[tuple[parser.Term, bool]]
    ) -> list[parser.Term]:
        for term, was_there in removed:
            if self._specials.intersection(term):
                raise ValueError(f"{':'.join(term)} cannot follow a minus sign. Add it with '+'.")
            if not was_there and not all(key in self._table for key in term):
                warn(
                    f"The formula removes {':'.join(term)}, which is not among its terms. After "
                    "'.', remove a column by its plain name; for arithmetic, use I().",
                    DataWarning,
                )
        if not self._specials:
            return terms
        for term in terms:
            if len(term) > 1 and self._specials.intersection(term):
                raise ValueError(
                    f"offset(), cluster() and strata() cannot be in an interaction, as in "
                    f"{':'.join(term)}. For a slope per stratum, write x:C(g) + strata(g)."
                )
        return [term for term in terms if term[0] not in self._specials]

    def _check_terms(self) -> None:
        if not self.terms and not self.intercept:
            raise ValueError("The formula leaves no column to fit. Add a term on its right side.")
        table, response = self._table, self.response[0]
        if len(self.response) == 1 and response.bare and (response.code,) in self.terms:
            raise ValueError(
                f"The response {response.code!r} is also a term. Remove it from the right side."
            )
        swept = [name for name in self._dot if name in self.swept]
        table.require(swept)
        # An empty one comes from a separator at the end of each line, and has its own error.
        unnamed = filter(_ROW_NUMBERS.fullmatch, swept)
        if numbers := [name for name in unnamed if not is_missing(table.read(name)).all()]:
            warn(
                f"'.' includes {listing(numbers)}, which looks like a saved row index. Read the "
                f'file with index_col=0, or add "- Q({numbers[0]!r})" to the formula.',
                DataWarning,
            )
        copies = [
            n for n in swept if n[-2:] == ".1" and n[:-2] in table and n[:-1] + "2" not in table
        ]
        if copies:
            warn(
                f"'.' includes {listing(copies)}, which is how pandas renames the second of two "
                f"columns named {copies[0][:-2]!r}. Drop one of them, or rename it.",
                DataWarning,
            )

"""Let a SQL function ask the statement that runs it for a setting, a plan or a value.

A UDF cannot use that connection. But the macro has DuckDB bind whatever query the UDF returns:

    result(json_serialize_plan(start(arguments)))

To ask, `start` returns `FROM query(resume(number, [expressions]))`. Binding that evaluates the
expressions as the caller would, and hands them to `resume`, which runs the call again with these
answers. It asks on in the same way, or returns a last query that holds the dialogue's number.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from typing import Any

from cube_duck.database.bind_only import as_texts, error_in
from cube_duck.database.callers import Question
from cube_duck.errors import CubeError
from cube_duck.support.caching import BoundedCache

Work = Callable[[Any, dict[str, str]], Any]  # of one row's arguments, and the answers so far

_NUMBER = re.compile("cube_duck_dialogue_([0-9]+)")
_numbers = itertools.count()
_open: BoundedCache[int, _Dialogue] = BoundedCache(1_024)


class _Dialogue:
    """A dialogue is about one chunk of rows, which share their questions."""

    def __init__(self, work: Work, rows: Sequence[Hashable]) -> None:
        self.number = next(_numbers)
        self.rows = rows
        self.results: dict[Hashable, Any] = {}
        self.error: BaseException | None = None
        self.answers: dict[str, str] = {}
        self.questions: list[str] = []
        self._work: Work | None = work

    def advance(self) -> str:
        questions: dict[str, None] = {}
        for row in dict.fromkeys(self.rows):
            try:
                if row not in self.results and self._work:
                    self.results[row] = self._work(row, self.answers)
            except Question as question:
                questions.update(dict.fromkeys(question.expressions))
            except BaseException as error:  # json_serialize_plan would swallow it
                # Without its traceback, which would keep the connection alive.
                self.error, self._work = copy(error), None
        self.questions = list(questions)
        if self.error or not questions:
            return f"SELECT 1 AS cube_duck_dialogue_{self.number}"
        return f"FROM query(cube_duck_resume({self.number}, {as_texts(self.questions)}))"


def start(work: Work, rows: Sequence[Hashable]) -> list[str | None]:
    dialogue = _Dialogue(work, rows)
    _open.put(dialogue.number, dialogue)
    return [dialogue.advance(), *[None] * (len(rows) - 1)]


def resume(number: int, answers: list[str]) -> str:
    dialogue = _find(number)
    if not dialogue.error:
        dialogue.answers.update(zip(dialogue.questions, answers, strict=True))
    return dialogue.advance()


def result(plan: str) -> list[Any]:
    if not (numbers := _NUMBER.findall(plan)) or error_in(plan):
        raise CubeError(f"The statement could not be asked what it sees: {error_in(plan)}")
    dialogue = _find(int(numbers[0]))
    if dialogue.error:  # it stays open: where folding fails, DuckDB calls again
        raise copy(dialogue.error)
    _open.remove(dialogue.number)
    return [dialogue.results[row] for row in dialogue.rows]


def _find(number: int) -> _Dialogue:
    if dialogue := _open.get(number):
        return dialogue
    raise CubeError("The cube_duck_* functions are internal. Call those without `duck`.")

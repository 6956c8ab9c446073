"""Parse operators, by precedence climbing.

A negated test, such as `<>` or NOT IN, is read as the negation of the plain one. A run of operators
of one strength stays one operation, and is written back in the same order.
"""

from __future__ import annotations

from abc import ABC

from cube_duck.database.names import quote
from cube_duck.querying.sql.expressions import (
    Expression,
    Literal,
    Operation,
    among,
    cast,
    chain,
    field_of,
    is_null,
    is_true,
    negation,
)
from cube_duck.querying.sql.lexer import NUMBER
from cube_duck.querying.sql.operands import OperandParser

_LEVELS = [  # from the operators that bind least
    "->",
    "or",
    "and",
    "",  # NOT before an operand
    "is isnull notnull",
    "= == <> != < <= > >=",
    "not between in like ilike similar glob",
    "|| ->> & | << >> && ^@ @> <@ <-> <=> ! ~ ~* !~ !~* ~~ ~~* !~~ !~~* ~~~",
    "+ -",
    "* / // %",
    "^ **",
    "at",
    "collate",
    "",  # a sign
    ":: [ .",
]
(
    _ARROW,
    _OR,
    _AND,
    _NOT,
    _IS,
    _COMPARISON,
    _MEMBERSHIP,
    _OTHER,
    *_,
    _ZONE,
    _COLLATE,
    _SIGN,
    _POSTFIX,
) = range(1, len(_LEVELS) + 1)
_STRENGTHS = {word: n for n, level in enumerate(_LEVELS, start=1) for word in level.split()}
_PREFIXES = {"not": _NOT, "-": _SIGN, "+": _SIGN, "~": _OTHER + 1, "@": _OTHER + 1}


class OperatorParser(OperandParser, ABC):
    def expression(self, weakest: int = 0) -> Expression:
        """Read an expression, up to an operator that binds less than `weakest`."""
        first, words = self.at, self.words
        left = self._prefixed() if words[first] in _PREFIXES else self.operand()
        while True:
            self.note_place(left, first)
            strength = _STRENGTHS.get(words[self.at], -1)
            if strength == _ARROW and self._starts_json_path():
                strength = _OTHER
            if strength < weakest:
                return left
            left = self._infix(left, strength)

    def _prefixed(self) -> Expression:
        word = self.take().lower()
        is_number = self.kinds[self.at] is NUMBER
        operand = self.expression(_PREFIXES[word])
        if word == "-" and is_number and isinstance(operand, Literal):
            return Literal("-" + operand.text)
        return (
            negation(operand) if word == "not" else Operation("sign", (word + " ", ""), (operand,))
        )

    def _infix(self, left: Expression, strength: int) -> Expression:
        if strength == _COMPARISON:
            return self._comparison(left)
        if strength in (_AND, _OR):
            word, terms = self.words[self.at], [left]
            while self.accept(word):
                terms.append(self.expression(strength + 1))
            return chain(word, terms)
        if strength == _POSTFIX:
            return self._postfix(left)
        if strength == _MEMBERSHIP:
            return (
                negation(self._membership(left)) if self.accept("not") else self._membership(left)
            )
        if strength == _IS:
            return self._is(left)
        if self.accept("collate"):
            return Operation("collate", ("", f" COLLATE {quote(*self.dotted_name())}"), (left,))
        if self.accept_phrase("at time zone"):
            return chain("at time zone", [left, self.expression(_ZONE + 1)])
        return self._run(left, strength)

    def _run(self, left: Expression, strength: int) -> Expression:
        form, operands = [""], [left]
        while _STRENGTHS.get(word := self.words[self.at]) == strength or (
            word == "->" and strength == _OTHER and self._starts_json_path()
        ):
            self.at += 1
            if word == "!":
                return Operation("!", (*form, " !"), tuple(operands))
            form.append(f" {word} ")
            operands.append(self.expression(strength + 1))
        return Operation("run", (*form, ""), tuple(operands))

    def _starts_json_path(self) -> bool:
        """Tell `j -> 'a' ->> 'b'`, which binds tightly, from an arrow that binds least of all."""
        at = self.at
        while self.words[at] == "->" and self.kinds[at + 1] is not None:
            at += 2
        return self.words[at] == "->>"

    def _comparison(self, left: Expression) -> Expression:
        operator = {"==": "=", "!=": "<>"}.get(word := self.take(), word)
        if quantifier := self.accept_any(("any", "some", "all")):
            return self._quantified(left, operator, "all" in quantifier)
        right = self.expression(_COMPARISON + 1)
        if operator == "<>":
            return negation(Operation("=", ("", " = ", ""), (left, right)))
        return Operation(operator, ("", f" {operator} ", ""), (left, right))

    def _quantified(self, left: Expression, operator: str, is_all: bool) -> Expression:
        if self.starts_query() and operator == ("<>" if is_all else "="):
            found = Operation("in query", ("", " IN ", ""), (left, self.nested()))
            return negation(found) if is_all else found
        form = "", f" {operator} {'ALL' if is_all else 'ANY'} (", ")"
        return Operation("quantified", form, (left, self.operand()))

    def _membership(self, left: Expression) -> Expression:
        if self.accept("null"):  # `x NOT NULL`
            return is_null(left)
        if self.accept("in"):
            if self.starts_query():
                return Operation("in query", ("", " IN ", ""), (left, self.nested()))
            if self.accept("("):
                return among(left, self.list_of(self.expression, ")") or [self.operand()])
            right = self.expression(_POSTFIX)
            return Operation("contains", ("", " IN ", ""), (left, right))
        if self.accept("between"):
            low = self.expression(_OTHER)
            self.expect("and")
            operands = left, low, self.expression(_OTHER)
            return Operation("between", ("", " BETWEEN ", " AND ", ""), operands)
        for operator in "like", "ilike", "glob", "similar to":
            if self.accept_phrase(operator):
                pattern = self.expression(_OTHER)
                if not self.accept("escape"):
                    return chain(operator, [left, pattern])
                form = "", f" {operator} ", " ESCAPE ", ""
                return Operation("escape", form, (left, pattern, self.expression(_OTHER)))
        raise self.unexpected()

    def _is(self, left: Expression) -> Expression:
        word = self.take().lower()
        is_negated = word == "notnull" or (word == "is" and self.accept("not"))
        if word != "is" or self.accept("null") or self.accept("unknown"):
            test = is_null(left)
        elif self.accept_phrase("distinct from"):
            form = "", " IS NOT DISTINCT FROM ", ""
            test = Operation("is", form, (left, self.expression(_IS + 1)))
            is_negated = not is_negated
        elif self.accept("false"):
            test = is_true(negation(left))
        else:
            self.expect("true")
            test = is_true(left)
        return negation(test) if is_negated else test

    def _postfix(self, left: Expression) -> Expression:
        if self.accept("::"):
            return cast(left, self.type_name())
        if self.accept("."):
            first, name = self.at, self.name()
            return (
                self.call((name,), first, left)
                if self.words[self.at] == "("
                else field_of(left, name)
            )
        self.expect("[")
        form, operands = ["(", ")["], [left]
        while not self.accept("]"):
            if self.words[self.at] in (":", "::"):
                form[-1] += self.take()
            else:
                operands.append(self.expression())
                form.append("")
        return Operation("subscript", (*form[:-1], form[-1] + "]"), tuple(operands))

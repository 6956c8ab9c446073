"""Parse operands: literals, names, calls, brackets and special forms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

from cube_duck.database.names import fold, quote
from cube_duck.querying.sql.cursor import Cursor, word_set
from cube_duck.querying.sql.expressions import (
    Expression,
    FunctionCall,
    Literal,
    Name,
    Operation,
    Parameter,
    Unparsed,
    Verbatim,
    Window,
    cast,
    listed,
)
from cube_duck.querying.sql.lexer import NAME, NUMBER, OTHER_STRING, PARAMETER, STRING, Script
from cube_duck.querying.sql.queries import Nested, Placed, Query, Star

NILADIC = word_set("""
    current_date current_time current_timestamp localtime localtimestamp current_user current_role
    current_schema current_catalog session_user""")
QUERY_STARTS = word_set("select from with values table pivot unpivot describe summarize show")
SORT_WORDS = word_set("asc desc nulls first last")
_RESERVED_FUNCTIONS = word_set("left right glob")
_BEFORE_ARGUMENT = word_set("distinct all both leading trailing from order by")
_AFTER_ARGUMENT = SORT_WORDS | word_set(", from for placing order by ignore respect")
_FRAME_WORDS = SORT_WORDS | word_set("""
    , order by rows range groups between and unbounded preceding following current row exclude no
    others group ties""")
_VARIABLE = "variable "  # before its name, so that it hides no column that is put in later
_TYPE_ENDINGS = ("with time zone", "without time zone", "precision", "varying")
_UNITS = word_set("""
    millennium millennia century centuries decade decades year years quarter quarters month months
    week weeks day days hour hours minute minutes second seconds millisecond milliseconds
    microsecond microseconds""")


class _Form:
    """A form collects an operation's text and operands, in the order in which they are read."""

    def __init__(self, opening: str) -> None:
        self._texts = [opening]
        self._operands: list[Expression] = []

    def write(self, *words: str) -> None:
        self._texts[-1] += "".join(f" {word} " for word in words).replace(" ,", ",")

    def add(self, operand: Expression) -> None:
        self._operands.append(operand)
        self._texts.append("")

    def close(self, closing: str) -> tuple[tuple[str, ...], tuple[Expression, ...]]:
        return (*self._texts[:-1], self._texts[-1] + closing), tuple(self._operands)


class OperandParser(Cursor, ABC):
    """This parser reads operands. `parameters` has the values of the placeholders that have one."""

    def __init__(self, script: Script, parameters: Mapping[str, Expression]) -> None:
        super().__init__(script)
        self._parameters = parameters
        self._variables: frozenset[str] = frozenset()  # of the lambdas around this place
        self.written: dict[int, Placed] = {}  # where each expression stands, by its id

    @abstractmethod
    def expression(self, weakest: int = 0) -> Expression: ...

    @abstractmethod
    def query(self) -> Query: ...

    def note_place(self, expression: Expression, first: int) -> None:
        """Note an expression's place in `written`, unless it is noted without its brackets."""
        if id(expression) not in self.written:
            self.written[id(expression)] = Placed(expression, span := self.span_from(first))
            if isinstance(expression, Operation):
                expression.source = self.text[slice(*span)]

    def operand(self) -> Expression:
        kind, word = self.kinds[self.at], self.words[self.at]
        if kind is NUMBER:
            return Literal(self.take())
        if kind is STRING:
            text = self.take()
            while self.kinds[self.at] is STRING:  # strings on successive lines are one
                text = text[:-1] + self.take()[1:]
            return Literal(text)
        if kind is OTHER_STRING:
            return Verbatim(self.take())
        if kind is PARAMETER:
            text = self.take()
            problem = "it has a parameter without a value. Pass parameters, or write a literal"
            value = self._parameters.get(fold(text))
            return Parameter(text, value) if value else Unparsed(text, problem)
        if word in self._SPECIAL and (special := self._SPECIAL[word](self)):
            return special
        if self.is_name(self.at) or word in _RESERVED_FUNCTIONS:
            return self._named()
        raise self.unexpected()

    def starts_query(self) -> bool:
        """Tell whether the bracket at this place holds a query."""
        first = self.at
        brackets = self.accept_any(("(",))
        found, self.at = bool(brackets) and self.words[self.at] in QUERY_STARTS, first
        if found and len(brackets) > 1:  # it may hold an expression or a join that starts with one
            self.at += 1
            found = self.starts_query()
            self.skip()
            found &= self.words[self.at] in (")", "union", "intersect", "except", "order", "limit")
            self.at = first
        return found

    def nested(self) -> Nested:
        first = self.at
        self.expect("(")
        query = self.query()
        self.expect(")")
        self.note_place(nested := Nested(query, self.text_from(first)), first)
        return nested

    def type_name(self) -> str:
        """Read a type, and return it in one spelling for any spacing."""
        text = ".".join(n.upper() if n.isidentifier() else quote(n) for n in self.dotted_name())
        while True:
            first = self.at
            if self.words[first] in ("(", "["):
                self.skip()
                text += self.text_from(first).replace(", ", ",")
            elif any(map(self.accept_phrase, _TYPE_ENDINGS)):
                text += " " + " ".join(self.words[first : self.at]).upper()
            else:
                return text

    def call(
        self, parts: tuple[str, ...], first: int, receiver: Expression | None = None
    ) -> Expression:
        """Read the arguments of the function whose name starts at the token `first`."""
        name = fold(parts[-1])
        written = name if name.isidentifier() else quote(name)
        form = _Form("" if parts[:-1] else f"{written}(")
        if parts[:-1]:  # the column of `s.lower()`, or a schema
            name_end = self.ends[first + 2 * len(parts) - 4]
            form.add(receiving := Name(parts[:-1], self.starts[first], may_be_schema=True))
            self.written[id(receiving)] = Placed(receiving, (receiving.start, name_end))
            form.write(f".{written}(")
        self.expect("(")
        if receiver:
            form.add(receiver)
            if self.words[self.at] != ")":
                form.write(",")
        self._arguments(name, form)
        if self.accept_phrase("within group ("):
            form.write(") WITHIN GROUP (")
            self._arguments("", form)
            name = "within group"
        if self.accept_phrase("filter ("):
            self.accept("where")
            form.write(") FILTER (WHERE")
            self._arguments("", form)
        call = FunctionCall(name, *form.close(")"))
        if not self.accept("over"):
            return call
        operands, keys = self.window()
        return Window(self.text_from(first), (call, *operands), keys)

    def window(self) -> tuple[list[Expression], int | None]:
        """Read a window. Returns its expressions, and how many are the keys of its partitions."""
        if not self.accept("("):
            self.name()
            return [], None
        operands: list[Expression] = []
        is_named = self.is_name(self.at) and self.words[self.at] not in {*_FRAME_WORDS, "partition"}
        if is_named:
            self.take()
        if self.accept_phrase("partition by"):
            operands.append(self.expression())
            while self.accept(","):
                operands.append(self.expression())
        keys = None if is_named else len(operands)
        self.accept_any(_FRAME_WORDS)
        while not self.accept(")"):
            operands.append(self.expression())
            self.accept_any(_FRAME_WORDS)
        return operands, keys

    def _arguments(self, function: str, form: _Form) -> None:
        if self.accept_phrase("* )"):
            return form.write("*")
        if function == "extract":
            form.write(self.take())
        form.write(*self.accept_any(_BEFORE_ARGUMENT))
        while not self.accept(")"):
            if not self.is_at_end and self.words[self.at + 1] in (":=", "=>"):
                form.write(quote(self.name()), self.take())
            argument = self.expression()
            if function == "position" and argument.operator == "contains":
                form.add(argument.operands[0])
                form.write("in")
                argument = argument.operands[1]
            form.add(argument)
            if self.accept(","):
                form.write(",")
            elif self.words[self.at] != ")":
                form.write(*self.accept_any(_AFTER_ARGUMENT - {","}) or [self._comma()])
                form.write(*self.accept_any((",",)))
        return None

    def _comma(self) -> str:
        self.expect(",")
        return ","

    def _named(self) -> Expression:
        first, parts = self.at, self.dotted_name()
        following = self.words[self.at]
        if following == "(":
            return self.call(parts, first)
        if following == ".":
            self.at += 1
            return self._star(first, parts)
        if self.kinds[self.at] is STRING or following in ("with", "without", "precision"):
            after, self.at = self.at, first
            kind = self.type_name()
            if self.kinds[self.at] is STRING:
                return cast(Literal(self.take()), kind)
            self.at = after
        if self.words[first] in NILADIC and len(parts) == 1:
            return FunctionCall(self.words[first], (self.words[first],), ())
        if self._variables and fold(parts[0]) in self._variables:
            return Verbatim(quote(_VARIABLE + parts[0], *parts[1:]))
        return Name(parts, self.starts[first])

    def _star(self, first: int | None = None, qualifiers: tuple[str, ...] = ()) -> Expression:
        first = self.at if first is None else first
        star = Star("", self.starts[first], qualifiers)
        self.expect("*")

        def change() -> None:
            value = self.expression() if option == "replace" else None
            self.accept("as")
            *qualified, name = self.dotted_name()
            is_renamed = option == "rename" and self.accept("as")
            if qualified or fold(name) in star.changes:
                star.qualifiers = None
            renamed = self.name() if is_renamed else None
            star.changes[fold(name)] = None if option == "exclude" else (renamed, value)

        while (option := self.words[self.at]) in ("exclude", "replace", "rename"):
            self.at += 1
            if self.accept("("):
                self.list_of(change, ")")
            else:
                change()
        star.text = self.text_from(first)
        return star

    def _wildcard(self) -> Expression | None:
        first = self.at
        if self.words[first] == "columns" and self.words[first + 1] != "(":
            return None
        self.take()
        self.skip()
        return Star(self.text_from(first), self.starts[first])

    def _keyword(self) -> Expression:
        return Literal(self.take().upper())

    def _bracketed(self) -> Expression:
        if self.starts_query():
            return self.nested()
        self.at += 1
        items = self.list_of(self.expression, ")")
        is_row = len(items) != 1 or self.words[self.at - 2] == ","
        return listed("row", "row(", items, ")") if is_row else items[0]

    def _list(self) -> Expression:
        self.accept("array")
        if self.starts_query():
            return Operation("array", ("ARRAY", ""), (self.nested(),))
        self.expect("[")
        first = self.at
        items = [] if self.words[first] == "]" else [self.expression()]
        if not self.accept("for"):
            self.accept(",")
            return listed("list", "[", items + self.list_of(self.expression, "]"), "]")
        form, variable = _Form("["), self.name()
        self.expect("in")
        source, rest, self.at = self.expression(), self.at, first
        form.add(self._within([variable]))
        form.write(f"FOR {quote(_VARIABLE + variable)} IN")
        form.add(source)
        self.at = rest
        if self.accept("if"):
            form.write("IF")
            form.add(self._within([variable]))
        self.expect("]")
        return Operation("for", *form.close("]"))

    def _lambda(self) -> Expression:
        self.at += 1
        variables = self.list_of(self.name, ":")
        head = f"lambda {', '.join(quote(_VARIABLE + name) for name in variables)}: "
        return FunctionCall("lambda", (head, ""), (self._within(variables),))

    def _within(self, variables: list[str]) -> Expression:
        outer = self._variables
        try:
            self._variables |= set(map(fold, variables))
            return self.expression()
        finally:
            self._variables = outer

    def _braces(self) -> Expression | None:
        is_map = self.accept_phrase("map {")
        if not is_map and not self.accept("{"):
            return None
        form = _Form("MAP {" if is_map else "{")
        while not self.accept("}"):
            if is_map:
                form.add(self.expression())
            else:
                form.write(quote(self.name()))
            self.expect(":")
            form.write(":")
            form.add(self.expression())
            if self.words[self.at] != "}":
                form.write(self._comma())
        return Operation("struct", *form.close("}"))

    def _case(self) -> Expression:
        form = _Form("")
        while not self.accept("end"):
            if not (words := self.accept_any(("case", "when", "then", "else"))):
                raise self.unexpected()
            if "case" in words[1:]:  # the next operand is a CASE itself
                self.at -= len(words) - words.index("case", 1)
                words = words[: words.index("case", 1)]
            form.write(*words)
            form.add(self.expression())
        return Operation("case", *form.close(" end"))

    def _cast(self) -> Expression:
        is_try = self.take().lower() == "try_cast"
        self.expect("(")
        operand = self.expression()
        self.expect("as")
        kind = self.type_name()
        self.expect(")")
        tried = Operation("try_cast", ("TRY_CAST(", f" AS {kind})"), (operand,))
        return tried if is_try else cast(operand, kind)

    def _exists(self) -> Expression | None:
        if self.words[self.at + 1] != "(":
            return None
        self.at += 1
        return Operation("exists", ("EXISTS ", ""), (self.nested(),))

    def _interval(self) -> Expression | None:
        kind = self.kinds[self.at + 1]
        if kind is not NUMBER and kind is not STRING and self.words[self.at + 1] != "(":
            return None
        self.at += 1
        amount = self.operand()
        if self.kinds[self.at] is NAME and self.words[self.at] in _UNITS:
            return Operation("interval", ("INTERVAL (", f") {self.take().upper()}"), (amount,))
        return cast(amount, "INTERVAL")

    # Each rule may decline, and the word is then a name.
    _SPECIAL = {  # noqa: RUF012
        **dict.fromkeys(["null", "true", "false"], _keyword),
        **dict.fromkeys(["#", "columns"], _wildcard),
        **dict.fromkeys(["[", "array"], _list),
        **dict.fromkeys(["{", "map"], _braces),
        **dict.fromkeys(["cast", "try_cast"], _cast),
        "*": _star,
        "(": _bracketed,
        "case": _case,
        "exists": _exists,
        "interval": _interval,
        "lambda": _lambda,
    }

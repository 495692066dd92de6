"""When a model's formulas switch with time, so that a solver can stop exactly there.

A solver steps forward from each such time, so formulas are rewritten to take the value that they have just after it.
"""

import graphlib
from collections.abc import Collection, Mapping
from typing import NamedTuple

from .description import TIME
from .expression import COMPARISONS, ONE, ORDERINGS, ZERO, Expression, apply, number, symbol

NOW = symbol(TIME)


class Line(NamedTuple):
    """slope·time + offset, where both hold still from one switch or event to the next."""

    slope: Expression
    offset: Expression

    def time_of(self, value: Expression) -> Expression:
        return (value - self.offset) / self.slope


class Dependence(NamedTuple):
    """How a formula moves between switches.

    Attributes:
        just_after: the formula, rewritten.
        line: its line, if it is one.
    """

    just_after: Expression
    follows_time: bool = False
    follows_state: bool = False
    line: Line | None = None


class Timing:
    """Rewrites a model's formulas, and collects their switches.

    Args:
        definitions: the formulas that hold at all times.
        moving: the names that change between events: the demand, and what reactions and rate rules change.

    Attributes:
        definitions: the same formulas rewritten, and some that those use.
        switches: the times at which any formula seen so far may next switch.
    """

    def __init__(self, definitions: Mapping[str, Expression], moving: Collection[str]) -> None:
        self.definitions: dict[str, Expression] = {}
        self.switches: list[Expression] = []
        self._branches: dict[Expression, Dependence] = {}
        self._names = {name: Dependence(symbol(name), follows_state=True) for name in moving}
        self._names[TIME] = Dependence(NOW, follows_time=True, line=Line(ONE, ZERO))
        uses = {name: sorted(definition.names) for name, definition in definitions.items()}
        for name in graphlib.TopologicalSorter(uses).static_order():
            if name in definitions:
                self._define(name, self.course(definitions[name]))

    def _define(self, name: str, course: Dependence) -> None:
        self.definitions[name] = course.just_after
        line = course.line
        if line is not None:  # Names of their own keep the trees shallow along a chain of rules.
            slope, offset = f"the slope of {name}", f"the offset of {name}"
            self.definitions |= {slope: line.slope, offset: line.offset}
            line = Line(symbol(slope), symbol(offset))
        self._names[name] = course._replace(just_after=symbol(name), line=line)

    def course(self, expression: Expression) -> Dependence:
        if not expression.operands:
            return self._names.get(expression.name) or _steady(expression)
        if expression not in self._branches:
            operands = [self.course(operand) for operand in expression.operands]
            self._branches[expression] = self._combined(expression.operation, operands)
        return self._branches[expression]

    def _combined(self, operation: str, operands: list[Dependence]) -> Dependence:
        plain = apply(operation, *(operand.just_after for operand in operands))
        follows_time = any(operand.follows_time for operand in operands)
        follows_state = any(operand.follows_state for operand in operands)
        lines = [operand.line for operand in operands if operand.line is not None]
        if not follows_time and not follows_state:
            return _steady(plain)
        if len(lines) < len(operands):
            return Dependence(plain, follows_time, follows_state)
        if operation in COMPARISONS:
            return _steady(self._comparison(operation, plain, *lines))
        if operation in ("floor", "ceil", "trunc"):
            return _steady(self._rounding(operation, plain, lines[0]))
        return Dependence(plain, follows_time=True, line=_line(operation, operands, lines))

    def _comparison(self, operation: str, plain: Expression, left: Line, right: Line) -> Expression:
        gap = Line(left.slope - right.slope, left.offset - right.offset)
        crossing = gap.time_of(ZERO)
        self._add_switch(crossing, apply("not_equal", gap.slope, ZERO))
        # The clock is compared with the very number at which it stops, so that rounding cannot delay the switch.
        if operation in ORDERINGS:
            has_passed, is_ahead = apply("greater_equal", NOW, crossing), apply("less", NOW, crossing)
            if_rising, if_falling = (has_passed, is_ahead) if "greater" in operation else (is_ahead, has_passed)
        else:
            if_rising = if_falling = apply(operation, NOW, crossing)
        unless_rising = apply("where", apply("less", gap.slope, ZERO), if_falling, plain)
        return apply("where", apply("greater", gap.slope, ZERO), if_rising, unless_rising)

    def _rounding(self, operation: str, plain: Expression, line: Line) -> Expression:
        """Whole numbers of periods, as in a daily dose. A falling line is a rising one with the sign changed."""
        sign = apply("where", apply("less", line.slope, ZERO), number(-1), ONE)
        rising = Line(sign * line.slope, sign * line.offset)
        estimate = apply("floor", rising.slope * NOW + rising.offset)
        passed = estimate + apply("greater_equal", NOW, rising.time_of(estimate + ONE))
        is_moving = apply("not_equal", line.slope, ZERO)
        self._add_switch(rising.time_of(passed + ONE), is_moving)
        return apply("where", is_moving, apply(operation, sign * (passed + number(0.5))), plain)

    def _add_switch(self, time: Expression, exists: Expression) -> None:
        switch = apply("where", exists, time, ZERO)
        if not (switch.is_number and any(other.number == switch.number for other in self.switches)):
            self.switches.append(switch)


def _steady(expression: Expression) -> Dependence:
    return Dependence(expression, line=Line(ZERO, expression))


def _line(operation: str, operands: list[Dependence], lines: list[Line]) -> Line | None:
    """The line that this operation makes of lines, if it makes one."""
    slopes, offsets = [line.slope for line in lines], [line.offset for line in lines]
    if operation in ("add", "subtract", "negative"):
        return Line(apply(operation, *slopes), apply(operation, *offsets))
    in_time = [index for index, operand in enumerate(operands) if operand.follows_time]
    if operation == "where" and 0 not in in_time:
        return Line(apply("where", offsets[0], *slopes[1:]), apply("where", *offsets))
    if (operation == "multiply" and len(in_time) == 1) or (operation == "divide" and in_time == [0]):
        factors = [slopes[index] if index in in_time else offset for index, offset in enumerate(offsets)]
        return Line(apply(operation, *factors), apply(operation, *offsets))
    return None

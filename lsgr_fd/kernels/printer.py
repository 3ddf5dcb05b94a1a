"""Print UFL expressions as straight-line C, for evaluation at single points.

Firedrake's form compiler takes seconds for each new expression and cannot loop over
controls. Everything that depends on a user's coefficients passes through here, so the
forms that it does compile are the same for every problem.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations, permutations

import numpy as np
import ufl.classes as cls
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..support.compat.names import StepFunction, operator_name

_FUNCTIONS = {
    **{name: name for name in "sqrt exp cos sin tan cosh sinh tanh erf".split()},
    **{name: name for name in "acos asin atan atan2".split()},
    **{"ln": "log", "abs": "fabs", "bessel_j": "jn", "bessel_y": "yn"},
}
_TEMPLATES = {
    **{"eq": "{} == {}", "ne": "{} != {}", "lt": "{} < {}", "le": "{} <= {}"},
    **{"gt": "{} > {}", "ge": "{} >= {}", "not_condition": "!{}"},
    **{"and_condition": "{} && {}", "or_condition": "{} || {}"},
    # Unlike fmax and fmin, these pass a NaN on.
    "max_value": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "min_value": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "imag": "0",
}
# The kinds of `StepFunction`. A table holds its length, then its entries.
_STEPS = {
    "entry": "{table}[1 + (long){0}]",
    "interval": "interval({table}, {0})",
    "frozen": "{0}",
    "outside": "{0} > 0 ? d[0] : 0",
}
_TRANSPARENT = (cls.Variable, cls.Conj, cls.Real)

Value = str | float
"""A C expression without side effects, or a number known now."""


class Program:
    """Collects the C statements that compute scalar components of UFL expressions.

    The code reads the point from ``x``, `fields` from ``d``, the `tables` from ``t``,
    and each terminal in `places` from its array and offset. With tables, ``d[0]`` is
    what a point outside them adds. Statements that depend on the array ``a``, the
    control, are kept apart, so that a search repeats only those. What reads only it
    and the numbers ``k`` can be marked ``KEPT``, since all points can share that.

    If `zero_absorbs`, then 0 × ∞ and 0 / 0 are 0. They are so in the chain rule, as in
    the derivative of √(kx) by k at x = 0.
    """

    zero_absorbs = False

    def __init__(
        self, places: Mapping[Expr, tuple[str, int]], tables: Sequence[object]
    ) -> None:
        self.fields: dict[Expr, int] = {}
        self.fixed: list[str] = []
        self._varying: dict[str, tuple[str, tuple[Value, ...]]] = {}
        self.places, self._tables = places, list(tables)
        self._names: dict[str, str] = {}
        self._shared: set[str] = set()
        self._sums: dict[Value, tuple[Value, ...]] = {}
        # Each entry holds its expression, so that the id in its key is not reused.
        self._values: dict[tuple, tuple[Value, Expr]] = {}

    def block(self, expressions: Sequence[Expr], array: str, keep: int = 0) -> str:
        """Return the statements, beyond `fixed`, that store the expressions.

        At most `keep` of them are marked: those that the others read.
        """
        results = []
        for expression in expressions:
            root = expand_derivatives(expression)
            results += [self._value(root, at, {}) for at in np.ndindex(root.ufl_shape)]
        needed, read = set(results), set(results)
        for name, (_, operands) in reversed(self._varying.items()):
            if name in needed:
                needed.update(operands)
                read.update(() if name in self._shared else operands)
        lines = []
        for name, (code, _) in self._varying.items():
            if keep and name in read and name in self._shared:
                code = f"KEPT({(keep := keep - 1)}, {code})"
            lines += [f"const double {name} = {code};"] * (name in needed)
        lines += [f"{array}[{i}] = {_text(value)};" for i, value in enumerate(results)]
        return "\n".join(lines)

    def _assign(self, template: str, *operands: Value) -> str:
        code = template.format(*map(_text, operands))
        if code not in self._names:
            if any(map(_varies, operands)):
                name = f"v{len(self._varying)}"
                self._varying[name] = code, operands
            else:
                name = f"w[{len(self.fixed)}]"
                self.fixed.append(f"{name} = {code};")
            self._names[code] = name
            if "d[" not in template and all(map(self._is_shared, operands)):
                self._shared.add(name)
        return self._names[code]

    def _is_shared(self, value: Value) -> bool:
        """Return whether a value is the same at all points, for one control."""
        fixed = not isinstance(value, str) or value[:2] in ("a[", "k[")
        return fixed or value in self._shared

    def _angle_sum(self, function: str, angle: Value) -> Value | None:
        """Expand cos(α + φ(x)) or sin(α + φ(x)), so that all points share cos α."""
        for own, local in permutations(self._sums.get(angle, ())):
            if _varies(own) and self._is_shared(own) and not _varies(local):
                cos, sin, p, q = (
                    self._apply(f, x) for x in (own, local) for f in ("cos", "sin")
                )
                if function == "cos":
                    return self._assign("{} * {} - {} * {}", cos, p, sin, q)
                return self._assign("{} * {} + {} * {}", sin, p, cos, q)
        return None

    def _value(self, e: Expr, at: tuple[int, ...], indices: dict[int, int]) -> Value:
        free = () if isinstance(e, cls.Condition) else e.ufl_free_indices
        key = (id(e), at, tuple(indices[i] for i in free))
        if key not in self._values:
            self._values[key] = self._translate(e, at, indices), e
        return self._values[key][0]

    def _translate(
        self, e: Expr, at: tuple[int, ...], indices: dict[int, int]
    ) -> Value:
        if isinstance(e, cls.Terminal | cls.Grad | cls.BaseFormOperator):
            return self._leaf(e, at)
        first, *rest = e.ufl_operands
        if isinstance(e, _TRANSPARENT):
            return self._value(first, at, indices)
        if isinstance(e, cls.Indexed):
            at = tuple(
                int(i) if isinstance(i, cls.FixedIndex) else indices[i.count()]
                for i in rest[0]
            )
            return self._value(first, at, indices)
        if isinstance(e, cls.ComponentTensor):
            bound = {i.count(): value for i, value in zip(rest[0], at, strict=True)}
            return self._value(first, (), indices | bound)
        if isinstance(e, cls.ListTensor):
            return self._value(e.ufl_operands[at[0]], at[1:], indices)
        if isinstance(e, cls.IndexSum):
            result: Value = 0.0
            for value in range(e.dimension()):
                term = self._value(first, at, indices | {e.index().count(): value})
                result = self._apply("sum", result, term)
            return result
        values = [
            self._value(o, at if _is_tensor(o) else (), indices) for o in e.ufl_operands
        ]
        if isinstance(e, StepFunction):
            table = f"t[{self._tables.index(e.table)}]"
            return self._assign(_STEPS[e.kind].replace("{table}", table), *values)
        return self._apply(operator_name(e), *values)

    def _leaf(self, e: Expr, at: tuple[int, ...]) -> Value:
        if isinstance(e, cls.Zero):
            return 0.0
        if isinstance(e, cls.RealValue):
            return float(e.value())
        if isinstance(e, cls.Identity):
            return float(at[0] == at[1])
        if isinstance(e, cls.PermutationSymbol):
            return float(math.prod(np.sign(j - i) for i, j in combinations(at, 2)))
        if isinstance(e, cls.ComplexValue):
            raise TypeError(f"A coefficient holds the complex number {e}. Use reals.")
        index = int(np.ravel_multi_index(at, e.ufl_shape)) if at else 0
        if isinstance(e, cls.SpatialCoordinate):
            return f"x[{index}]"
        if e in self.places:
            array, offset = self.places[e]
        else:
            used = bool(self._tables) + sum(map(size, self.fields))
            array, offset = "d", self.fields.setdefault(e, used)
        return f"{array}[{offset + index}]"

    def _apply(self, operator: str, *values: Value) -> Value:
        """Apply an operator, dropping the zeros and ones of differentiation."""
        match operator, *values:
            case ("sum", 0.0, other) | ("sum", other, 0.0):
                return other
            case ("product", 0.0, _) | ("product", _, 0.0) | ("division", 0.0, _):
                return 0.0
            case ("product", 1.0, other) | ("product" | "power", other, 1.0):
                return other
            case "sum", float(a), float(b):
                return a + b
            case "product", float(a), float(b):
                return a * b
            case "product", str(a), str(b) if self.zero_absorbs:
                return self._assign("{0} == 0 || {1} == 0 ? 0 : {0} * {1}", a, b)
            case "division", str(a), str(b) if self.zero_absorbs:
                return self._assign("{0} == 0 ? 0 : {0} / {1}", a, b)
            case "sum" | "product", a, b:
                sign = "+" if operator == "sum" else "*"
                name = self._assign(f"{{}} {sign} {{}}", *sorted((a, b), key=str))
                if operator == "sum" and not self._is_shared(name):
                    self._sums[name] = a, b
                return name
            case "cos" | "sin", angle if angle in self._sums:
                if expanded := self._angle_sum(operator, angle):
                    return expanded
            case "division", a, b:
                return self._assign("{} / {}", a, b)
            case "power", a, float(b) if b and is_small_integer(b):
                product = " * ".join(["{0}"] * int(abs(b)))
                return self._assign(product if b > 0 else f"1 / ({product})", a)
            case "power", a, b:
                return self._assign("pow({}, {})", a, b)
            case "conditional", condition, a, b:
                return a if a == b else self._assign("{} ? {} : {}", condition, a, b)
            case "bessel_j" | "bessel_y", float(order), _ if not order.is_integer():
                raise TypeError(
                    f"A coefficient uses a Bessel function of the order {order:.4g}, "
                    "and only whole orders can be evaluated. Tabulate it with "
                    "scipy.special, and give that by from_grid."
                )
        if operator in _TEMPLATES:
            return self._assign(_TEMPLATES[operator], *values)
        if operator in _FUNCTIONS:
            slots = ", ".join(["{}"] * len(values))
            return self._assign(f"{_FUNCTIONS[operator]}({slots})", *values)
        raise TypeError(
            f"A coefficient uses UFL's {operator}, which cannot be evaluated point by "
            "point. Interpolate that part into a Function, and pass the Function."
        )


def is_small_integer(exponent: float) -> bool:
    """Return whether a power is printed as a product."""
    return exponent.is_integer() and abs(exponent) <= 8


def size(expression: Expr) -> int:
    """Return the number of scalar components."""
    return math.prod(expression.ufl_shape)


def _varies(value: Value) -> bool:
    return isinstance(value, str) and value[0] in "av"


def _is_tensor(e: Expr) -> bool:
    return not isinstance(e, cls.Condition) and bool(e.ufl_shape)


def _text(value: Value) -> str:
    if isinstance(value, str):
        return value
    return f"({value!r})".replace("inf", "INFINITY").replace("nan", "NAN")

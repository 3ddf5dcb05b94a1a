"""The scheme at a node, printed as one C function with the choice of the control."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl.algorithms import expand_derivatives, replace
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ....kernels.equation import Evaluator
from ....kernels.pointwise import Pointwise
from ....kernels.printer import Program
from ....kernels.search import KEPT, Search, point_structure
from ....kernels.vectorised import Vectorised, tabulated
from ....problems.data.parameters import Parameters
from ....problems.equation import Equation
from ....problems.extremum import candidates, extremum
from ....problems.implicit import ImplicitStep
from ....problems.jet import Operator, symbol
from ....stencils.compiled import source
from .form import Form, entries_read, form_of
from .node import Node, NodeScheme, larger, lax_friedrichs, upwind


class ChainKernels:
    """An equation's kernels for the chain, which serve every mesh and level.

    Attributes
    ----------
    has_diffusion, noise_is_controlled
        Whether the kernels read D²u, and whether A depends on a searched control.
    form
        That of an equation without A, b, c and f, if it has a monotone scheme.
    columns
        Where the `node` writes any speeds, the links' weights, any A, and the rates.
        The value, the merit and c come before those.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, jet = equation, equation.jet
        self._operator = operator = equation.operator or equation.feedback
        self.noise_is_controlled = bool(
            operator and jet.alpha in extract_type(operator.A, Constant)
        )
        self.form = None if operator else form_of(equation)
        if operator:
            self.has_diffusion = not isinstance(operator.A, ufl.classes.Zero)
        else:
            self.has_diffusion = bool(
                self.form and entries_read(self.form.F, jet).any()
            )
        d, links = jet.d, len(equation.coupling.links)
        starts = np.cumsum([3, d * (not operator), links, d * d * self.has_diffusion])
        self.columns = [*map(slice, starts, [*starts[1:], None])]

    @property
    def reads(self) -> str | None:
        """What stands for H, as in `Form`; None if there is no monotone scheme."""
        return "entries" if self._operator else self.form and self.form.reads

    @property
    def takes_selling(self) -> bool:
        """Whether the `node` adds A:D²u, by Selling's second differences."""
        return self.reads == "entries" and self.has_diffusion

    @property
    def is_of_first_order(self) -> bool:
        """Whether the equation reads no second derivative."""
        return self.reads == "entries" and not self.has_diffusion

    @property
    def has_no_cycles(self) -> bool:
        """Whether no control can keep the state among a few nodes for long."""
        return self.equation.affine_residual or not self.equation.steady

    def scheme(self, node: Node, *inputs: Expr) -> NodeScheme:
        """Return the scheme at a node; a general F may take more inputs."""
        if self.form:
            return lax_friedrichs(self.equation, node, self.form, *inputs)
        assert self._operator
        return upwind(self.equation, node, self._operator)

    def _outputs(self, scheme: NodeScheme) -> list[Expr]:
        value, merit, c, A, links, rates, speeds = scheme
        varying = [*(speeds if self.form else ()), *links, *[A] * self.has_diffusion]
        return [value, merit, c, *varying, rates]

    @cached_property
    def node(self) -> Pointwise:
        """The kernel of a node's value and rates, at its best control.

        It takes a row of `Directions.table`, the second differences and a `Node`. Then
        come the controls; a rule's `struct mixture`; or `lax_friedrichs`'s inputs.
        """
        equation, jet, d = self.equation, self.equation.jet, self.equation.jet.d
        node = Node.of_symbols(jet)
        symbols = [symbol(), symbol(), *node.given]
        if self.form:
            more = symbol(2 + d + d * d), symbol(d), symbol(d)
            outputs = self._outputs(self.scheme(node, *more))
            return _Plain(self, outputs, [*symbols, *more])
        if equation.feedback:
            u, *rest = jet.state
            p = ufl.dot(slopes := symbol(d), node.duals)
            state = {jet.state: ufl.as_vector([u, *p, *rest[d:]])}
            operator = Operator(*(replace(e, state) for e in equation.feedback))
            scheme = upwind(equation, node, operator)
            objective = scheme.merit + equation.sense * ufl.inner(scheme.A, jet.H)
            return _Ruled(self, self._outputs(scheme), objective, [*symbols, slopes])
        outputs = self._outputs(scheme := self.scheme(node))
        if not equation.controls:
            return _Plain(self, outputs, symbols)
        # Unless the control turns A, the search may leave out the diffusion.
        parts = [scheme.merit]
        parts += [scheme.A[at] for at in np.ndindex(d, d) if self.noise_is_controlled]
        objective, symbols = ufl.as_vector(parts), [*symbols, jet.alpha]
        return _Searched(self, objective, equation.controls, outputs, symbols, True)

    @cached_property
    def tangent(self) -> Pointwise:
        """The kernel of a general F and its derivatives, without ∂u/∂t."""
        assert self.form
        F, jet = self.form.F, self.equation.jet
        return Pointwise([F, ufl.diff(F, jet.variable)], [jet.state, jet.h, jet.floor])

    @cached_property
    def noise(self) -> Pointwise:
        """The kernel of A for a given control."""
        assert self._operator
        return Pointwise([self._operator.A], [self.equation.jet.alpha])

    def read(self, points: Any, parameters: Parameters) -> dict[str, Evaluator]:
        """Return the kernels that are needed, bound to the data; collective."""
        equation, h = self.equation.bind(parameters), np.zeros(len(points.x))
        names = [
            "node",
            *["noise"] * self.noise_is_controlled,
            *["tangent"] * bool(self.form),
        ]
        return {n: Evaluator(equation, getattr(self, n), points, h) for n in names}

    def explicit(self, clock: Constant) -> tuple[Pointwise, Pointwise]:
        """Return the kernel of an explicit step, and that of its data's tables.

        Those are the parts that vary in space alone. The first takes the rows of
        weno.h's block, each column of the tables, and any searched controls. It returns
        the value, and the rate up to whose inverse a step of Euler's is monotone.
        """
        equation, jet, d = self.equation, self.equation.jet, self.equation.jet.d
        assert isinstance(equation, ImplicitStep)
        symbols = [symbol() for _ in range(1 + 3 * d)]
        forward, backward, per_length = (symbols[1 + k * d :][:d] for k in range(3))
        first = ufl.as_matrix([[a, -b] for a, b in zip(forward, backward, strict=True)])
        p = [(a + b) / 2 for a, b in zip(forward, backward, strict=True)]
        node = Node(ufl.Identity(d), first, ufl.zero(d, 2), jet.state)
        # A rule's Hamiltonian is taken as a general F, which needs no bisection.
        given = equation.operator or [equation.spatial_residual]
        parts, tables, columns = tabulated([*map(expand_derivatives, given)], clock)
        if equation.operator:
            scheme = upwind(equation, node, Operator(*parts))
        else:
            scheme = lax_friedrichs(equation, node, Form("entries", parts[0]))
        leaving = ufl.dot(ufl.as_vector(scheme.speeds), ufl.as_vector(per_length))
        state = {jet.state: ufl.as_vector([symbols[0], *p, *[0] * d**2])}
        value = replace(scheme.value, state)
        rate = replace(leaving + larger(abs(scheme.c), 0), state)
        return _vectorised(equation, value, rate, symbols + columns), Pointwise(tables)


def _vectorised(
    equation: Equation, value: Expr, rate: Expr, symbols: Sequence[Constant]
) -> Pointwise:
    """Return the kernel of the value at the best control, and of a rate."""
    if not (controls := equation.controls):
        return Vectorised([value, rate], symbols)
    alpha = equation.jet.alpha
    # The control that slides along a confined side is none of the extreme ones.
    slides = any(condition.kind == "confined" for condition in equation.conditions)
    if slides or not (few := candidates(equation)):
        return Search(
            equation.sense * value, controls, [value, rate], [*symbols, alpha]
        )
    fastest = reduce(larger, (replace(rate, {alpha: control}) for control in few))
    return Vectorised([extremum(equation, value), fastest], symbols)


class _Plain(Pointwise):
    """A node's kernel with nothing to choose. The others add their choice to it."""

    def __init__(self, kernels: ChainKernels, *arguments: Any) -> None:
        self._d, self._sense = kernels.equation.jet.d, int(kernels.equation.sense)
        self._A = kernels.columns[2].start if kernels.takes_selling else None
        super().__init__(*arguments)

    def _variant(self) -> Any:
        return type(self), self._d, self._sense, self._A, super()._variant()

    def _source(self, program: Program, expressions: list[Expr]) -> tuple[str, str]:
        helpers, body = self._choice(program, expressions)
        if self._A:
            helpers = source("selling.h", self._d) + helpers
            body += f"""
const double noise = diffusion(s2, s0, out + {self._A}, s1, out + {self.width});
out[0] += noise, out[1] += SENSE * noise;"""
        return f"#define SENSE ({self._sense})\n{helpers}", body

    def _choice(self, program: Program, expressions: list[Expr]) -> tuple[str, str]:
        return super()._source(program, expressions)


class _Searched(_Plain, Search):
    """One that searches the controls, for the merit and, if it follows, A:D²u."""

    def _value(self, program: Program, objective: Expr) -> str:
        code = f"double e[{len(objective)}];\n{program.block([objective], 'e', KEPT)}"
        noise = " + SENSE * diffusion(s2, s0, e + 1, s1, 0)" * (len(objective) > 1)
        return f"{code}\nvalue[0] = e[0]{noise};"


class _Ruled(_Plain):
    """One that tries a rule at several slopes, as godunov.h says."""

    def __init__(
        self, kernels: ChainKernels, outputs: list[Expr], objective: Expr, symbols: Any
    ) -> None:
        self._objective = objective
        super().__init__(kernels, outputs, symbols)

    def _arrays(self, symbols: Sequence[Constant]) -> dict[Constant, str]:
        return super()._arrays(symbols[:-1]) | {symbols[-1]: "a"}

    def _everything(self, expressions: list[Expr]) -> list[Expr]:
        return [*expressions, self._objective]

    def _choice(self, program: Program, expressions: list[Expr]) -> tuple[str, str]:
        structure, start, unpack = point_structure([*self._symbols.values()][:-1])
        helpers = f"""{structure}
#define OUTPUTS {self.width}
static void propose(Point at, const double *a, double *out)
{{
{unpack}{program.block(expressions, "out")}
}}
{source("godunov.h", self._d)}"""
        return helpers, start + "godunov(&at, s3, s4, (struct mixture *)a, out);"

"""Assembly of forms, of interpolations, and of their sums and actions."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import ufl
from pyadjoint import Block
from ufl.algorithms import extract_arguments

from hdsa_tape.aliases import FunctionSpace, Options, Terminal, Ufl
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_real, to_arrays
from hdsa_tape.derivatives.equations.assembly import Assembly, AssemblyTemplate
from hdsa_tape.derivatives.equations.forms import blocks, form_key
from hdsa_tape.derivatives.equations.interpolation import expression_key
from hdsa_tape.derivatives.equations.linear import Pairing
from hdsa_tape.derivatives.equations.moved_mesh import pulled_back
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blame import FROM_FUNCTION
from hdsa_tape.derivatives.tape.blocks import interpolate_block
from hdsa_tape.derivatives.tape.blocks.assign_block import blend
from hdsa_tape.derivatives.tape.blocks.formulas import weighted_sum
from hdsa_tape.derivatives.tape.blocks.many_numbers import Condensed, has_many_numbers
from hdsa_tape.derivatives.tape.blocks.scope import Scope
from hdsa_tape.derivatives.tape.contents import is_floating, keeps_old_values, meshes_in
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import TapeError, UnsupportedError


class Assembling(Scope):
    """Reads each kind of form that `assemble` takes."""

    def assemble(self, form: Ufl) -> Sequence[Variable]:
        reader = self.reader
        if isinstance(form, FUNCTIONS):
            return self.bind([form])
        if isinstance(form, fd.Interpolate):
            return self._interpolate(form)
        if isinstance(form, ufl.FormSum):
            parts = map(self.assemble, form.components())
            return weighted_sum(reader, list(zip(form.weights(), parts, strict=True)))
        if isinstance(form, ufl.Action) and not form.arguments():
            return self._pair(self.assemble(form.left()), self.assemble(form.right()))
        if not isinstance(form, ufl.Form):
            raise UnsupportedError(f"the assembly of a {type(form).__name__}")
        form = self.unnested(form)
        if len(form.arguments()) < 2 and has_many_numbers(self, form):
            return self._assemble_condensed(form)
        flat = self.flatten(form)
        moving = reader.moving(flat)
        template = reader.shared(
            (form_key(flat), *moving), lambda: AssemblyTemplate(flat, reader.layouts, list(moving))
        )
        return reader.add(Assembly(template, [*self.bind(terminals(flat)), *moving.values()]))

    def _assemble_condensed(self, form: ufl.Form) -> list[Variable]:
        """Assemble a form with many numbers, each subspace of its test function apart."""
        reader = self.reader
        moving = reader.moving(form)
        key = (form_key(form), *moving)
        condensed = Condensed(self, key, terminals(form), form.ufl_domains()[0], not moving)

        def templates() -> dict[tuple[int, ...], tuple[AssemblyTemplate, list[Terminal]]]:
            parts = {i: condensed.condensation.form(part) for i, part in blocks(form).items()}
            return {
                i: (AssemblyTemplate(part, reader.layouts, list(moving)), terminals(part))
                for i, part in parts.items()
            }

        layouts = [reader.layouts.scalar]
        if form.arguments():
            layouts = reader.layouts.of_space(form.arguments()[0].function_space())
        outputs = [reader.zero(layout) for layout in layouts]
        for index, (template, found) in reader.shared(condensed.condensation, templates).items():
            node = Assembly(template, [*condensed.bind(found), *moving.values()])
            (outputs[index[0] if index else 0],) = reader.add(node)
        return outputs

    def _interpolate_condensed(
        self, operand: Ufl, target: FunctionSpace, options: Options
    ) -> Sequence[Variable]:
        """Interpolate an expression with many numbers."""
        reader = self.reader
        mesh = [*meshes_in(operand), target.mesh()][0]
        key = (expression_key(operand), target)
        condensed = Condensed(self, key, terminals(operand), mesh, not reader.moving())
        short = reader.shared(
            condensed.condensation,
            lambda: condensed.condensation.expression(operand, target),
        )
        scope = Assembling(reader, condensed.bound(short))
        short = scope._on_moved_meshes(short, target)
        return interpolate_block.forward(scope, short, target, options)

    def _pair(self, left: Sequence[Variable], right: Sequence[Variable]) -> Sequence[Variable]:
        reader = self.reader
        pairs = zip(left, right, strict=True)
        products = [reader.add(Pairing(a, b, reader.layouts.scalar)) for a, b in pairs]
        return weighted_sum(reader, [(1, product) for product in products])

    def _on_moved_meshes(self, operand: Ufl, target: FunctionSpace) -> Ufl:
        """Return what to interpolate, on the meshes as they lie now, for the same coefficients."""
        reader = self.reader
        home = target.mesh().unique()
        moving = reader.moving()
        if home in moving and not target.ufl_element().pullback.is_identity:
            raise UnsupportedError("the mesh moves under an interpolation into a mapped element")
        across = any(mesh is not home for mesh in meshes_in(operand))
        if across and sources_of(moving.values()) and not reader.notes.locates_points:
            raise TapeError(
                "a field is interpolated at points or on another mesh, while a mesh moves with z "
                f"or θ. The tape does not show whether the points move with it. {FROM_FUNCTION}"
            )
        spaces = {mesh: mesh.coordinates.function_space() for mesh in moving}
        return pulled_back(operand, {m: self.stand_in(spaces[m], [X]) for m, X in moving.items()})

    def _interpolate(self, form: Ufl) -> Sequence[Variable]:
        dual, operand = form.argument_slots()
        if form.options.access in (fd.MIN, fd.MAX):
            raise TapeError("an interpolation that takes a minimum or maximum has no derivative")
        target = form.target_space
        options = vars(form.options)
        operand = self.unnested(operand)
        arguments = extract_arguments(operand)
        if not (arguments or any(map(is_real, target))) and has_many_numbers(self, operand):
            values = self._interpolate_condensed(operand, target, options)
        else:
            operand = self._on_moved_meshes(self.flatten(operand, target.mesh()), target)
            if arguments:
                weights = self.assemble(dual)
                return interpolate_block.adjoint(
                    self, operand, arguments[0], target, weights, options
                )
            values = interpolate_block.forward(self, operand, target, options)
        return (
            values if isinstance(dual, ufl.Coargument) else self._pair(self.assemble(dual), values)
        )


def read(reader: Reader, block: Block) -> Sequence[Variable]:
    values = Assembling(reader).assemble(block.form)
    (output,) = block.get_outputs()
    if not keeps_old_values(block) or not isinstance(output.output, fd.Function):
        return values
    form = block.form
    if reader.history.previous[block] is not None or is_floating(output.output):
        old = reader.operand(output.output)
    else:  # It was never taped, so the result still holds it.
        kept = reader.in_first_run(output) or to_arrays(output.output)
        old = [Variable(y.layout, 0, x.copy()) for y, x in zip(values, kept, strict=True)]
        reader.operands.setdefault(block, {})[id(output.output)] = output.output, old
    reader.beyond_stock[block] = f"an interpolation into part of {name_of(output.output)}"
    masks = interpolate_block.written(
        form.argument_slots()[1], form.target_space, vars(form.options)
    )
    return [blend(reader, *side) for side in zip(values, old, masks, strict=True)]

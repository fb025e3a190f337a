"""Named fields inside one flat vector, so that a whole record crosses into CasADi in one copy."""

from collections.abc import ItemsView
from typing import Any

import casadi as ca

from mhe.arrays import Expression


def kind_of(*values: Expression) -> Any:
    """``MX`` or ``SX`` if one of them is, and else ``DM``."""
    return next((type(value) for value in values if isinstance(value, ca.MX | ca.SX)), ca.DM)


class Layout:
    """The places of fields, each given as a length or a sparsity pattern. ``layout["name"]`` is a slice."""

    def __init__(self, **fields: Any) -> None:
        self.patterns = {
            name: ca.Sparsity.dense(shape, 1) if isinstance(shape, int) else shape for name, shape in fields.items()
        }
        self._slices: dict[str, slice] = {}
        self.size = 0
        for name, pattern in self.patterns.items():
            self._slices[name] = slice(self.size, self.size + pattern.nnz())
            self.size += pattern.nnz()

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def items(self) -> ItemsView[str, slice]:
        return self._slices.items()

    def places(self, name: str) -> dict[str, int]:
        """For the C code: the size under this name, and where each field starts."""
        return {name: self.size} | {f"{name}_{field.upper()}": place.start for field, place in self.items()}

    def symbol(self, name: str, kind: Any = ca.SX) -> Expression:
        return kind.sym(name, self.size)

    def pack(self, **values: Expression) -> Expression:
        """The column that holds the values, which must be zero outside their fields' patterns."""
        kind = kind_of(*values.values())
        parts = [ca.project(kind(values[name]), pattern) for name, pattern in self.patterns.items()]
        return ca.vertcat(*(ca.sparsity_cast(part, ca.Sparsity.dense(part.nnz(), 1)) for part in parts))

    def unpack(self, column: Expression) -> dict[str, Expression]:
        parts = ca.vertsplit(ca.densify(column), [0, *(place.stop for place in self._slices.values())])
        fields = zip(self.patterns.items(), parts, strict=True)
        return {name: ca.sparsity_cast(part, pattern) for (name, pattern), part in fields}

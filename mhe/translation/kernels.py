"""CasADi functions as C functions that take plain pointers. CasADi's own generator writes their bodies."""

from contextlib import nullcontext
from typing import Any

import casadi as ca

from mhe.errors import ModelError
from mhe.runtime.nodes import is_node, is_plain, node_name, parts
from mhe.runtime.quiet import silenced

# The generator writes this in place of the body of a function that only Python can run.
_NO_BODY = "#error Code generation not supported for CallbackInternal"
# What else it may write that C99 with libm cannot run.
_IMPOSSIBLE = {
    "CASADI_PRINTF": "The model prints, by printme or monitor, and exported C has no output. Take that call out.",
    "erfinv(": "erfinv cannot be exported, because libm lacks it. Write it as a table with mhe.lookup.",
    "#error": "A solver inside the model cannot be exported. For a linear solve, use CasADi's 'qr' or 'ldl'.",
}


class Kernels:
    """The CasADi functions of one C file."""

    def __init__(self) -> None:
        self._names: dict[ca.Function, str] = {}
        self._functions: dict[str, tuple[ca.Function, bool]] = {}
        self._nodes: dict[str, ca.Function] = {}

    def add(self, function: ca.Function, checked: bool) -> str:
        """The name of ``int name(work, arguments..., results...)``, which returns 0 unless it fails.

        If ``checked``, the last result is a checksum. That is not passed, and it fails unless that is finite.
        """
        if function not in self._names:
            name = f"{function.name()}{len(self._functions)}_kernel"
            dense = _dense(function, name)
            equal = (known for known, (other, _) in self._functions.items() if _same(dense, other))
            self._names[function] = next(equal, name)
            self._functions.setdefault(self._names[function], (dense, checked))
            for part in parts(dense):
                if is_node(part):
                    self._nodes[str(part).rpartition(" ")[0]] = part
                else:
                    require_portable(part)
        return f"{self._names[function]}_"

    def work(self) -> tuple[int, int]:
        """How many doubles and integers they need. A twin's spare room lies beyond the doubles of any caller."""
        functions = [function for function, _ in self._functions.values()]
        spare = self._doubles() + max(2 * it.numel_in() for it in self._nodes.values()) if self._nodes else 0
        return self._doubles() + spare, max(it.sz_iw() for it in functions)

    def text(self, prefix: str) -> str:
        """``prefix`` keeps the helpers of two files apart, as CasADi 3.7 cannot make them static."""
        text = _generated(prefix, [function for function, _ in self._functions.values()], quiet=bool(self._nodes))
        for signature, node in self._nodes.items():
            before, *bodies = text.split(comment := f"/* {signature} */")
            text = comment.join([before, *(it.replace(_NO_BODY, self._twin(node), 1) for it in bodies)])
        for sign, message in _IMPOSSIBLE.items():
            if sign in text:
                raise ModelError(message)
        return "\n".join([text, *(_wrapper(name, *entry) for name, entry in self._functions.items())])

    def _doubles(self) -> int:
        return max(function.sz_w() for function, _ in self._functions.values())

    def _twin(self, node: ca.Function) -> str:
        """The call of the hand-written function that does in C what the node does in Python."""
        sizes = f"{node.size1_in(0)}, {node.size2_in(0)}, {node.size2_out(0)}"
        arguments = ", ".join(f"arg[{i}]" if i < node.n_in() else "0" for i in range(3))
        call = f"const Call call = {{{sizes}, {arguments}, res[0], w + {self._doubles()}}};"
        return f"{call}\n  if (res[0]) twin_{node_name(node)}(call);"


def require_portable(part: ca.Function) -> None:
    if not is_plain(part):
        kind = part.class_name().removesuffix("Internal")
        raise ModelError(
            f"The CasADi function {part.name()!r}, of the kind {kind}, cannot be exported: its code lies outside "
            "the model. Write it as expressions, or as a table with mhe.lookup."
        )


def _generated(prefix: str, functions: list[ca.Function], quiet: bool) -> str:
    """CasADi warns of each node, so it must be ``quiet`` where there are any."""
    options: dict[str, Any] = {"casadi_int": "int", "verbose": False, "include_math": False}
    if not ca.__version__.startswith("3.7"):
        options |= {"static_aux": True, "inline_aux": True}
    generator = ca.CodeGenerator(prefix, options)
    with silenced() if quiet else nullcontext():
        for function in functions:
            generator.add(function)
    return str(generator.dump())


def _dense(function: ca.Function, name: str) -> ca.Function:
    """The function under a name that is free in C, and without sparsity patterns."""
    if function.name().startswith("wrap_mapsum"):
        # A map is dense, and named already. What CasADi wraps around it would only copy its tables.
        return next(it for it in function.find_functions() if it.class_name() == "MapSum")
    symbols = arguments = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    if not all(it.is_dense() for it in symbols):
        symbols = [type(it).sym("x", *it.shape) for it in arguments]
        arguments = [ca.project(symbol, it.sparsity()) for symbol, it in zip(symbols, arguments, strict=True)]
    return ca.Function(name, symbols, [ca.densify(result) for result in function.call(arguments, True)])


def _same(function: ca.Function, other: ca.Function) -> bool:
    """Whether two functions have the same code, as an arrival cost and its stand-in may."""
    if str(function).partition(":")[2] != str(other).partition(":")[2] or function.sz_w() != other.sz_w():
        return False
    quiet = any(map(is_node, [*parts(function), *parts(other)]))
    first, second = (_generated("same", [it], quiet).replace(it.name(), "") for it in (function, other))
    return first == second


def _wrapper(name: str, function: ca.Function, checked: bool) -> str:
    inputs = [f"i{i}" for i in range(function.n_in())]
    outputs = [f"o{i}" for i in range(function.n_out() - checked)]
    parameters = ", ".join([*(f"const double *{it}" for it in inputs), *(f"double *{it}" for it in outputs)])
    lines = [
        f"static inline int {name}_(Work_ *work, {parameters}) {{",
        f"double sum = {'NAN' if checked else 0};",
        f"const double *arg[{function.sz_arg()}];",
        f"double *res[{function.sz_res()}];",
        *(f"arg[{i}] = {it};" for i, it in enumerate(inputs)),
        *(f"res[{i}] = {it};" for i, it in enumerate([*outputs, *["&sum"] * checked])),
        f"return {function.name()}(arg, res, work->iw, work->w, 0) || !isfinite(sum);",
    ]
    return "\n    ".join(lines) + "\n}\n"

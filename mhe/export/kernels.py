"""CasADi functions as C functions that take plain pointers, and that nothing outside their file can see."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import casadi as ca

from mhe.errors import ModelError
from mhe.runtime.kernel import Checked
from mhe.runtime.nodes import is_plain, parts
from mhe.runtime.portable import TWIN

_SIGNATURE = r"\(const casadi_real\*\* arg, casadi_real\*\* res, casadi_int\* iw, casadi_real\* w, int mem\) ?\{\n"
# What else CasADi may write that C99 with libm cannot run.
_IMPOSSIBLE = {
    "CASADI_PRINTF": "The model prints, by printme or monitor, and exported C has no output. Take that call out.",
    r"\berfinv\(": "erfinv cannot be exported, because libm lacks it. Write it as a table with mhe.lookup.",
    r"#error (.*)": r"The model cannot be exported: \1. For a linear solve, use CasADi's 'qr' or 'ldl'.",
}


class Kernels(NamedTuple):
    """``text`` defines ``k_<name>(work, arguments..., results...)`` for each. Their work space has these sizes."""

    text: str
    doubles: int
    integers: int


def generate(offered: Mapping[str, ca.Function | Checked]) -> Kernels:
    generator = ca.CodeGenerator("kernels", {"with_export": False, "casadi_int": "int", "verbose": False})
    functions = {name: _dense(it.function if isinstance(it, Checked) else it) for name, it in offered.items()}
    for function in functions.values():
        require_portable(function)
        generator.add(function)
    source = generator.dump()
    bodies = re.findall(rf"^int \w+{_SIGNATURE}\s*return (casadi_f\d+)\(", source, re.M)
    twins = re.findall(rf"^/\* {TWIN}(\w+):(.*) \*/\nstatic int (\w+)\(", source, re.M)
    directives, definitions = _split(re.sub(r"[ \t]*/\*.*?\*/\n?", "", source, flags=re.S))
    definitions |= {body: _twin(definitions[body], name, signature) for name, signature, body in twins}
    wrappers = [
        _wrapper(name, function, body, isinstance(offered[name], Checked))
        for (name, function), body in zip(functions.items(), bodies, strict=True)
    ]
    text = "\n".join([*directives, *map(_tightened, _needed(definitions, "".join(wrappers)))])
    for pattern, message in _IMPOSSIBLE.items():
        if found := re.search(pattern, text):
            raise ModelError(found.expand(message))
    largest = max(map(int, re.findall(r"\bin\d+\[(\d+)\]", text)), default=0)
    text = f"static const double nothing[{largest + 1}] = {{0}};\n{text}\n" + "\n".join(wrappers)
    return Kernels(
        text, *(max(size(it) for it in functions.values()) for size in (ca.Function.sz_w, ca.Function.sz_iw))
    )


def require_portable(function: ca.Function) -> None:
    for part in parts(function):
        if not is_plain(part):
            kind = part.class_name().removesuffix("Internal")
            raise ModelError(
                f"The CasADi function {part.name()!r}, of the kind {kind}, cannot be exported: its code lies outside "
                "the model. Write it as expressions, or as a table with mhe.lookup."
            )


def _dense(function: ca.Function) -> ca.Function:
    """The hand-written C knows nothing of sparsity patterns."""
    inputs = [function.sparsity_in(i) for i in range(function.n_in())]
    if all(it.is_dense() for it in (*inputs, *map(function.sparsity_out, range(function.n_out())))):
        return function
    symbols = [(ca.SX if function.is_a("SXFunction") else ca.MX).sym("x", *it.shape) for it in inputs]
    results = function.call([ca.project(symbol, it) for symbol, it in zip(symbols, inputs, strict=True)])
    return ca.Function(function.name(), symbols, [ca.densify(result) for result in results])


def _split(source: str) -> tuple[list[str], dict[str, str]]:
    """The preprocessor's lines, but those that only serve a shared library; and each definition by its name."""
    lines: list[str] = []
    directives, definitions, depth = [], {}, 0
    source = re.sub(
        r"#ifdef CASADI_CODEGEN_PREFIX.*?#endif|#define \w+ CASADI_PREFIX.*?\n|#include <math.h>",
        "",
        source,
        flags=re.S,
    )
    for line in filter(str.strip, re.sub(r"CASADI_PREFIX\((\w+)\)", r"casadi_\1", source).splitlines()):
        if not lines and line.lstrip().startswith("#"):
            directives.append(line)
            continue
        lines.append(line)
        depth += line.count("{") - line.count("}")
        if not depth and line.rstrip().endswith(("}", ";")):
            text, lines = "\n".join(lines).strip(), []
            name = re.search(r"(\w+)\s*[(\[{=;]", text)
            assert name
            definitions[name[1]] = text if text.startswith(("static", "struct", "typedef")) else f"static {text}"
    return directives, definitions


def _needed(definitions: Mapping[str, str], user: str) -> Iterator[str]:
    """Those that this text leads to, in their order. Each follows all that it uses."""
    used, kept = set(re.findall(r"casadi_\w+", user)), []
    for name, text in reversed(list(definitions.items())):
        if name in used:
            used.update(re.findall(r"casadi_\w+", text))
            kept.append(text)
    return reversed(kept)


def _tightened(text: str) -> str:
    """Test a pointer once, where CasADi does at each entry; and compare numbers without a call of libm."""
    text = re.sub(r"\bfmax\(", "greater(", re.sub(r"\bfmin\(", "lesser(", text))
    text = re.sub(r"arg\[(\d+)\]\? arg\[\1\]\[(\d+)\] : 0", r"in\1[\2]", text)
    text = re.sub(r"if \(res\[(\d+)\]!=0\) res\[\1\]\[(\d+)\]=", r"out\1[\2]=", text)
    inputs, outputs = (sorted({*map(int, re.findall(rf"\b{kind}(\d+)\[", text))}) for kind in ("in", "out"))
    size = max(map(int, re.findall(r"\bout\d+\[(\d+)\]", text)), default=-1) + 1
    lines = [f"  const double *in{i} = arg[{i}] ? arg[{i}] : nothing;\n" for i in inputs]
    lines += [f"  double unwanted[{size}];\n"] * bool(size)
    lines += [f"  double *out{i} = res[{i}] ? res[{i}] : unwanted;\n" for i in outputs]
    return text.replace("{\n", "{\n" + "".join(lines), 1)


def _twin(definition: str, name: str, signature: str) -> str:
    """``signature`` is as CasADi prints it, such as ``(i0[3x4],i1[4])->(o0[3])``."""
    sizes = [
        (int(rows or 1), int(columns or 1))
        for rows, columns in re.findall(r"[io]\d+(?:\[(\d+)(?:x(\d+))?)?", signature)
    ]
    arguments = ", ".join(f"arg[{i}]" if i < len(sizes) - 1 else "0" for i in range(3))
    call = f"const Call call = {{{sizes[0][0]}, {sizes[0][1]}, {sizes[-1][1]}, {arguments}, res[0], w}};"
    return f"{definition.splitlines()[0]}\n  {call}\n  if (res[0]) twin_{name}(call);\n  return 0;\n}}"


def _wrapper(name: str, function: ca.Function, body: str, checked: bool) -> str:
    given, results = [f"i{i}" for i in range(function.n_in())], [f"o{i}" for i in range(function.n_out() - checked)]
    parameters = ", ".join([*(f"const double *{it}" for it in given), *(f"double *{it}" for it in results)])
    lines = [
        f"static inline int k_{name}(Work *work, {parameters}) {{",
        *["    double sum = NAN;"] * checked,
        f"    const double *arg[{function.sz_arg()}];",
        f"    double *res[{function.sz_res()}];",
        "    " + ", ".join(f"arg[{i}] = {it}" for i, it in enumerate(given)) + ";",
        "    " + ", ".join(f"res[{i}] = {it}" for i, it in enumerate([*results, *["&sum"] * checked])) + ";",
        f"    return {body}(arg, res, work->iw, work->w, 0){' || !isfinite(sum)' * checked};",
        "}\n",
    ]
    return "\n".join(lines)

"""Names in exported C: the prefix that the user chooses, and the model's names, which stay text."""

import re
from collections.abc import Iterable

from mhe.errors import ModelError

_KEYWORDS = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl concept const const_cast
consteval constexpr constinit continue co_await co_return co_yield decltype default defined
delete do double dynamic_cast else
enum explicit export extern false float for friend goto if inline int linux long main mutable namespace new noexcept not
not_eq nullptr operator or or_eq private protected public register reinterpret_cast requires restrict return short
signed sizeof static static_assert static_cast std struct switch template this thread_local throw true try typedef
typeid typename typeof union unix unsigned using virtual void volatile wchar_t while xor xor_eq
"""
# A header of one of these names would hide the standard one; and the functions of the C library that get in the way.
_LIBRARY = """
assert complex ctype endian errno features fenv inttypes limits locale math memory setjmp signal stdarg stdbool stddef
stdint stdio stdlib string strings time unistd wchar EOF FILE HUGE_VAL INFINITY NAN NULL abort abs clock div exit free
getc gets index isfinite isinf isnan isnormal malloc perror putc puts rand random read remove rename rewind
signbit stderr stdin stdout system write
"""
_MATH = """
acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh drem erf erfc exp exp2 exp10 expm1 fabs fdim finite
floor fma fmax fmin fmod frexp gamma hypot ilogb j0 j1 jn ldexp lgamma log log10 log1p log2 logb lrint lround modf nan
nearbyint nextafter pow remainder rint round scalb scalbn significand sin sincos sinh sqrt tan tanh tgamma trunc
y0 y1 yn
"""
_TAKEN = {*_KEYWORDS.split(), *_LIBRARY.split(), *(name + end for name in _MATH.split() for end in ("", "f", "l"))}


def require_prefix(name: str) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w{0,99}", name, re.ASCII)):
        raise ModelError(f"name must be a C identifier: a letter, then letters, digits and underscores; got {name!r}.")
    if name in _TAKEN or re.fullmatch(
        r"\w+_t|(M|FP|SEEK)_\w+|v?(f|s|sn|d)?(printf|scanf)|f(open|close|read|write|flush|gets|puts)", name
    ):
        raise ModelError(f"The name {name!r} has a meaning in C or C++. Choose another, such as '{name}_estimator'.")


def strings(names: Iterable[str]) -> str:
    """An initialiser of string literals in UTF-8, which ends in a null pointer. No name can close a literal."""
    escaped = (
        re.sub(rb"[^\w .,+=()\[\]-]", lambda it: b"\\%03o" % it[0][0], it.encode(errors="replace")) for it in names
    )
    return "{" + "".join(f'"{it.decode()}", ' for it in escaped) + "0}"

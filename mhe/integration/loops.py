"""Loops inside a CasADi function, whose length is a number at run time.

CasADi has no loop of that kind, but it has a branch that evaluates one case only. Each case is a function that calls
one of half its length twice, so thousands of steps take a dozen small functions. They differentiate and compile.
"""

from collections.abc import Callable, Sequence

import casadi as ca

from mhe.arrays import Expression

# Up to so many instructions, a loop of known length is written out, which saves the calls.
_WRITTEN_OUT = 40_000

Join = Callable[[list[Expression], list[Expression]], list[Expression]]


class Chain:
    """Runs of ``step``, which takes ``(z, k, *held)`` to the next ``z`` and any results of its own. ``k`` counts it.

    ``join`` gives the results of two runs in a row from those of each.
    """

    def __init__(self, step: ca.Function, join: Join = lambda first, second: []) -> None:
        self._runs, self._join = {1: step}, join

    def run(self, steps: int, written_out: bool = False) -> ca.Function:
        """A function like ``step``, for so many steps."""
        if steps not in self._runs:
            step, half = self._runs[1], steps // 2
            short = written_out and step.is_a("SXFunction") and steps * step.n_instructions() <= _WRITTEN_OUT
            z, k, *held = symbols = step.sx_in() if short else step.mx_in()
            middle, *first = self._call(steps - half, short, [z, k, *held])
            end, *second = self._call(half, short, [middle, k + (steps - half), *held])
            self._runs[steps] = ca.Function(
                "run", symbols, [end, *self._join(first, second)], {"never_inline": not short}
            )
        return self._runs[steps]

    def _call(self, steps: int, written_out: bool, arguments: list[Expression]) -> list[Expression]:
        run = self.run(steps, written_out)
        if written_out or steps.bit_length() % 3:
            return run.call(arguments)
        # To find zeros, CasADi walks through every call, but not into a branch. So every third level is put in one.
        return ca.Function.conditional("shut", [run], run).call([1, *arguments])


def cases(functions: Sequence[ca.Function]) -> ca.Function:
    """A function of an index and then of their arguments, which evaluates the one at that index."""
    branch = ca.Function.conditional("branch", list(functions[:-1]), functions[-1])
    return ca.Function("cases", symbols := branch.mx_in(), branch.call(symbols), {"never_inline": True})

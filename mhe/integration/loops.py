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
            step = self._runs[1]
            short = written_out and step.is_a("SXFunction") and steps * step.n_instructions() <= _WRITTEN_OUT
            symbols = step.sx_in() if short else step.mx_in()
            results = self._halves(steps - steps // 2, steps // 2, short, symbols)
            self._runs[steps] = ca.Function("run", symbols, results, {"never_inline": not short})
        return self._runs[steps]

    def call(self, steps: int, written_out: bool, arguments: list[Expression]) -> list[Expression]:
        """The results of a run, for use inside a longer one."""
        run = self.run(steps, written_out)
        if written_out or steps.bit_length() % 3:
            return run.call(arguments)
        # To find zeros, CasADi walks through every call, but not into a branch. So every third level is put in one.
        return ca.Function.conditional("shut", [run], run).call([1, *arguments])

    def _halves(self, early: int, late: int, written_out: bool, symbols: list[Expression]) -> list[Expression]:
        _, k, *held = symbols
        middle, *first = self.call(early, written_out, symbols)
        end, *second = self.call(late, written_out, [middle, k + early, *held])
        return [end, *self._join(first, second)]


class Curvatures(Chain):
    """Second derivatives along the runs of ``plain``, which CasADi's own take several times as long to find.

    Here ``step`` takes weights of the next state as a last argument. It gives the Jacobian of the state and what is
    held with it, and the Hessian of the weighted next state.
    """

    def __init__(self, step: ca.Function, plain: Chain) -> None:
        super().__init__(step)
        self._plain = plain

    def _halves(self, early: int, late: int, written_out: bool, symbols: list[Expression]) -> list[Expression]:
        z, k, *held, weights = symbols
        (middle,), n = self._plain.call(early, written_out, symbols[:-1]), weights.numel()
        S2, H2 = self.call(late, written_out, [middle, k + early, *held, weights])
        S1, H1 = self.call(early, written_out, [z, k, *held, S2[:n, :n].T @ weights])
        return [S2 @ S1, H1 + S1.T @ H2 @ S1]


def cases(functions: Sequence[ca.Function]) -> ca.Function:
    """A function of an index and then of their arguments, which evaluates the one at that index."""
    branch = ca.Function.conditional("branch", list(functions[:-1]), functions[-1])
    return ca.Function("cases", symbols := branch.mx_in(), branch.call(symbols), {"never_inline": True})

"""The arrays that all parts of the solver work on. Whatever the next window's solve needs is stored in the window."""

import numpy as np

from mhe.algebra.packing import BeliefLayout
from mhe.arrays import Array
from mhe.window.problem import Problem
from mhe.window.window import Standing, Window


class Workspace:
    """A copy of the window that is being solved, and the iterates. Each table has a row per stage."""

    def __init__(self, problem: Problem, stages: int, arrival: BeliefLayout, belief: BeliefLayout) -> None:
        system = problem.system
        self.stages = stages
        self.arrival_layout = arrival
        self.belief_layout = belief
        self.arrival = np.zeros(arrival.size)
        self.data = np.zeros((stages, problem.data.size))
        #: The plain filter's belief in the newest state. It sets ``scale``, the unit of each state.
        self.newest = np.zeros(belief.size)
        self.scale = np.zeros(system.n)
        #: The warm start.
        self.start = np.zeros((stages, problem.iterate.size))
        #: The iterate. A solver starts from it, and leaves its solution there, with ``belief`` in its newest state.
        self.point = np.zeros_like(self.start)
        self.belief = np.zeros(belief.size)
        #: The QP's step from the iterate; and where that leads, which unlike their sum lies within the bounds exactly.
        self.step = np.zeros_like(self.start)
        self.target = np.zeros_like(self.start)
        #: What a solver keeps from one window to the next beside its solution, such as multipliers.
        self.memory = np.zeros((stages, 0))
        #: Since the window was given: the iterations of all solves, and how often ``riccati`` has failed.
        self.iterations = np.zeros(1)
        self.hand_overs = np.zeros(1)

        self.u = self.data[-1, problem.data["reading"]][system.reading["u"]]
        self.levels = self.data[:, problem.data["level"].start]
        self._standing = self.data[:, problem.data["standing"].start]
        self._filtered = self.data[:, problem.data["filtered"]]
        self._states = self.point[:, : system.n]
        self._scratch = np.zeros(0)

    def load(self, window: Window) -> None:
        self.arrival[...] = window.arrival
        self.data[...] = window.data
        self.start[...] = window.iterate
        if self.memory.size:
            self.memory[...] = window.memory

    def store(self, window: Window, belief: Array) -> None:
        """Give the solution to the window, with the data as the solve has changed them."""
        window.data[...] = self.data
        window.iterate[...] = self.point
        if self.memory.size:
            window.memory[...] = self.memory
        belief[...] = self.belief

    def count_iterations(self) -> int:
        return int(self.iterations.item(0))

    def has_handed_over(self) -> bool:
        return self.hand_overs.item(0) > 0

    def start_cold(self) -> None:
        """Make the iterate one that owes nothing to earlier solves: the filtered estimates, and no noise."""
        self.point[...] = 0
        self._states[...] = self._filtered

    def relax(self) -> bool:
        """Give up the limits of the stages whose own solves failed. It tells whether there were any."""
        suspect = self._standing == Standing.SUSPECT
        self._standing[...] = np.where(suspect, Standing.RELAXED, self._standing)
        return bool(suspect.any())

    def scratch(self, width: int) -> Array:
        """A table for what a pass forward keeps for the pass back. All such tables share the largest one's memory."""
        if self._scratch.size < self.stages * width:
            self._scratch = np.zeros(self.stages * width)
        return self._scratch[: self.stages * width].reshape(self.stages, width)

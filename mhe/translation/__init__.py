"""Python as C: the solver, the step control and the other decisions are written once, and translated for export.

The translator starts from a method of a built estimator. What is known by then, such as sizes, thresholds and which
parts there are, is worked out and leaves no trace in the C. Arrays that the parts hold become the C code's work space.
``docs/solver.md`` lists what may be written. Anything else is refused with its file and line.
"""

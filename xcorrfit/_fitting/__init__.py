"""Least-squares fits: problem → weights → minimum → propagation → quality → result.

Labels end in `problem`, which cuts a batch into tasks of bare arrays, and return in `result`.
In between, B is the number of fits of a task, z their data, inputs with errors and priors, and
theta their free parameters, the true values of inputs with errors, and the fixed parameters.
"""

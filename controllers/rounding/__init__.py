"""From a relaxed plan to one that on/off devices can follow."""

from controllers.methods.method import Method
from controllers.problem import Plan, Problem, SolverError


def round_plan(problem: Problem, plan: Plan, method: Method) -> Plan:
    raise SolverError("no registered fleet can be rounded")

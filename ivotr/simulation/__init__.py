"""The paper's simulation designs, and a runner for studies.

``python -m ivotr.simulation tables`` rebuilds the paper's simulation tables, and
``python -m ivotr.simulation census`` runs its census protocol.
"""

from ivotr.simulation.runner import run_study
from ivotr.simulation.scenarios import paper_scenario

__all__ = ["paper_scenario", "run_study"]

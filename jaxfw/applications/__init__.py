"""Ready-made problems. Each is a plain ``Problem``, which any method can solve."""

from jaxfw.applications.chains import chain_svm
from jaxfw.applications.charging import ev_charging
from jaxfw.applications.classifiers import binary_svm, multiclass_svm
from jaxfw.applications.completion import LowRankModel, low_rank_model, matrix_completion
from jaxfw.applications.fused_lasso import graph_fused_lasso
from jaxfw.applications.svm import SVMModel, structural_svm, svm_model
from jaxfw.applications.tntp import read_tntp
from jaxfw.applications.traffic import TrafficReport, traffic_assignment, traffic_report

__all__ = [
    "LowRankModel",
    "SVMModel",
    "TrafficReport",
    "binary_svm",
    "chain_svm",
    "ev_charging",
    "graph_fused_lasso",
    "low_rank_model",
    "matrix_completion",
    "multiclass_svm",
    "read_tntp",
    "structural_svm",
    "svm_model",
    "traffic_assignment",
    "traffic_report",
]

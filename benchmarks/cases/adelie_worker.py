"""adelie's paths, in its own environment. For each tolerance on its input it writes a file."""

import pathlib
import sys

import adelie
import numpy as np
import scipy.sparse

folder = pathlib.Path(sys.argv[1])
X, given = scipy.sparse.load_npz(folder / "X.npz"), dict(np.load(folder / "given.npz"))
X = scipy.sparse.csc_matrix(X)
options = {"intercept": False, "early_exit": False, "progress_bar": False}
for line in sys.stdin:
    tolerances = dict.fromkeys(("tol", "irls_tol"), float(line))
    matrix, paths = adelie.matrix.sparse(X), []
    for weights in given["weights"]:
        loss = adelie.glm.binomial((given["y"] > 0).astype(float), weights=weights / weights.sum())
        fit = adelie.grpnet(matrix, loss, lmda_path=given["penalties"], **tolerances, **options)
        paths.append(fit.betas)
    scipy.sparse.save_npz(folder / "paths.npz", scipy.sparse.vstack(paths, "csr"), compressed=False)
    print("done", flush=True)

"""Read noisy handwritten digits better by learning which digit follows which.

The images are the UCI optical digits (Alpaydin and Kaynak), which scikit-learn ships. The sequences
are simulated: each mostly counts upward.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import jaxfw as fw

rng, digits = np.random.default_rng(0), load_digits()


def sequences(rows: np.ndarray, count: int) -> tuple[list, list]:
    rises = (rng.choice([1, 2], rng.integers(3, 10), p=[0.9, 0.1]) for _ in range(count))
    labels = [(rng.integers(10) + np.cumsum(own)) % 10 for own in rises]
    drawn = ([rng.choice(rows[digits.target[rows] == digit]) for digit in own] for own in labels)
    return [digits.data[own] / 16 + rng.normal(0, 0.35, (len(own), 64)) for own in drawn], labels


images, labels = sequences(np.arange(1200), 500)
test_images, test_labels = sequences(np.arange(1200, 1797), 200)
truth = np.concatenate(test_labels)

problem = fw.applications.chain_svm(images, labels, l2=0.05)
chain = fw.applications.svm_model(problem, fw.solve(problem, tol=5e-3).x)
read = chain.predict(test_images)
print(f"Chain: primal {chain.primal:.4f}, dual {chain.dual:.4f}, gap {chain.gap:.1e}.")
print(f"It reads {np.mean(np.concatenate(read) == truth):.1%} of new digits right.")

problem = fw.applications.multiclass_svm(np.concatenate(images), np.concatenate(labels), l2=0.05)
single = fw.applications.svm_model(problem, fw.solve(problem, tol=5e-3).x)
print(f"One at a time: {np.mean(single.predict(np.concatenate(test_images)) == truth):.1%}.")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 4), layout="constrained", width_ratios=[3, 2]
)
left.imshow(np.hstack(test_images[0].reshape(-1, 8, 8)), cmap="gray_r", vmin=0, vmax=1)
left.set_xticks(3.5 + 8 * np.arange(len(read[0])), read[0])
left.set(yticks=[], title=f"Read as below. The truth is {''.join(map(str, test_labels[0]))}.")
figure.colorbar(right.imshow(chain.weights["transition"], aspect="auto"))
right.set(xlabel="to", ylabel="from", title="learned transitions")
figure.savefig("sequence_labelling.png", dpi=130)
print("Saved sequence_labelling.png")

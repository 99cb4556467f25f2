"""The array form of `ConeConstraint.on_energy`: a plain scalar loop, which `cone.compiled` compiles."""

from compaware_control.cone.active_set import Cones, Indices, Matrix, Vector


def assemble(
    table: Matrix,
    model: Matrix,
    outputs: Indices,
    mean: Matrix,
    factors: Cones,
    beta: Vector,
    affine: Matrix,
    cones: Cones,
) -> None:
    """Write the constraints that gradientᵀ ẋ ≤ powerᵀ [1; u] holds for every error within β σ. It checks no index.

    Args:
        table: Each row starts with a gradient, of n entries, and a power, of 1 + m.
        model: `n × (1 + m)`, the nominal [f g].
        outputs: `k`, the entries of ẋ that are learned.
        mean: `k × w`, the learned correction of the model. w is 1 + m, or 1 if g is known.
        factors: `k × terms × r × w`, as in an `AffinePrediction`.
        beta: `k`.
        affine: `rows × (1 + m)`. Receives the affine parts.
        cones: `rows × (k · terms) × r × (1 + m)`. Receives the cones.
    """
    n, terms = len(model), factors.shape[1]
    for row in range(len(table)):
        for j in range(model.shape[1]):
            total, learned = -table[row, n + j], j < mean.shape[1]
            for i in range(n):
                total += table[row, i] * model[i, j]
            for k in range(len(outputs)):
                slope = table[row, outputs[k]]
                total += slope * mean[k, j] if learned else 0.0
                for term in range(terms):
                    for i in range(factors.shape[2]):
                        size = abs(slope) * beta[k] * factors[k, term, i, j] if learned else 0.0
                        cones[row, k * terms + term, i, j] = size
            affine[row, j] = total

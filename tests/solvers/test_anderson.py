import numpy as np
import pytest


def textbook(xs, images, damping):
    """The combination of these steps whose residual, less each row's mean, is least."""
    updates = images - xs
    centred = (updates - updates.mean(axis=2, keepdims=True)).reshape(len(xs), -1)
    weights = np.linalg.lstsq(np.diff(centred, axis=0).T, centred[-1])[0]
    steps = xs + damping * updates
    return steps[-1] - np.tensordot(weights, np.diff(steps, axis=0), 1)


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
@pytest.mark.parametrize(("depth", "damping"), [(0, 0.5), (3, 1.0), (20, 0.3)])
def test_mixing_takes_the_textbook_step(depth, damping, unit):
    from femfg.runtime.parallel import WORLD
    from femfg.solvers.anderson import Anderson

    slope, offset = np.random.default_rng(0).uniform(-0.9, 0.9, (2, 3, 1501))
    mixing, xs, images = Anderson(WORLD, depth, damping), [np.zeros_like(offset)], []
    x = start = xs[0].copy()
    for _ in range(8):
        images.append(slope * np.sin(x / unit) * unit + offset * unit)
        expected = textbook(np.array(xs[-depth - 1 :]), np.array(images[-depth - 1 :]), damping)
        x = mixing.next(x, images[-1])
        assert np.abs(x - expected).max() < 1e-4 * np.abs(images[-1] - xs[-1]).max()
        xs.append(x.copy())
    assert not start.any()

"""Plain arithmetic for a `PixelPlan`, and random trees to try it on."""

import numpy as np

from swath.formats.model.pixel_plan import Trees

ARITHMETIC = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide")},
    **{name: getattr(np, name) for name in ("maximum", "minimum", "greater", "equal")},
    **{name: lambda a, _, name=name: getattr(np, name)(a) for name in ("exp", "log", "sqrt")},
}


def oracle(plan, pixels):
    """Return the scores `[classes, n]` of pixels, or of flattened patches, `[n, inputs]`."""
    planes = np.zeros((plan.planes, len(pixels)), np.float32)
    planes[: plan.inputs] = pixels.T
    planes[plan.inputs :][: len(plan.constants)] = plan.constants[:, None]
    for step in plan.steps:
        first, second = planes[step.first], planes[step.second]
        with np.errstate(all="ignore"):
            if step.operation == "matrix":
                planes[step.results] = step.weights @ first + second
            elif step.operation == "trees":
                planes[step.results] = leaf_sums(step, first[0]) + second
            else:
                planes[step.results] = ARITHMETIC[step.operation](first, second)
    return planes[plan.scores]


def leaf_sums(step, features):
    trees, count = step.trees, features.shape[1]
    sums = np.zeros((step.results.size, count), np.float32)
    for root, target in zip(trees.roots, trees.targets, strict=True):
        at = np.full(count, root)
        while (inner := np.flatnonzero(at >= 0)).size:
            node = at[inner]
            values = features[trees.features[node], inner]
            side = np.where(np.isnan(values), trees.missing[node], values > trees.thresholds[node])
            at[inner] = trees.children[node, side]
        sums[target : target + step.weights.shape[1]] += step.weights[~at].T
    return sums


def random_trees(random, sizes, bands, thresholds, leaves, targets):
    """Grow a tree with each number of splits, by splitting leaves at random."""
    roots, children = [], []
    for size in sizes:
        roots.append(len(children) if size else ~random.integers(leaves))
        tips = []
        for _ in range(size):
            if tips:
                parent, side = tips.pop(random.integers(len(tips)))
                children[parent][side] = len(children)
            tips += [(len(children), 0), (len(children), 1)]
            children.append(~random.integers(leaves, size=2))
    count = len(children)
    return Trees(
        roots=np.array(roots, np.int32),
        targets=random.integers(targets, size=len(roots), dtype=np.int32),
        features=random.integers(bands, size=count, dtype=np.int32),
        children=np.array(children, np.int32).reshape(count, 2),
        missing=random.integers(2, size=count, dtype=np.int32),
        thresholds=random.choice(thresholds, count).astype(np.float32),
    )

import pytest
import torch

from gpytorch_compaware.neighbours import search
from gpytorch_compaware.neighbours.neighbourhoods import Neighbourhoods
from gpytorch_compaware.neighbours.search import NearestPoints
from tests.inference.oracle import points


@pytest.fixture(autouse=True)
def _small_tiles_and_trees(monkeypatch):
    monkeypatch.setattr(search, "_TILE_POINTS", 512)
    monkeypatch.setattr(search, "_TREE_POINTS", 100)


def distances(queries, data):
    return (queries.unsqueeze(-2) - data.unsqueeze(-3)).square().sum(-1)


@pytest.mark.parametrize("shape", [(1301, 2), (1030, 9), (2, 700, 3), (7, 1)])
def test_it_finds_the_nearest_points_far_from_the_origin(shape):
    data, queries = 1e6 + points(*shape), 1e6 + points(40, shape[-1])
    assert torch.equal(NearestPoints.of(data).nearest(queries, 7), distances(queries, data).argsort()[..., :7])


def test_the_tree_and_the_tiles_break_ties_alike():
    data = torch.cartesian_prod(*[torch.arange(15, dtype=torch.float64)] * 2).repeat(4, 1)[torch.randperm(900)] / 7
    by_tree, by_tiles = NearestPoints.of(data), NearestPoints.of(data, tree=False)
    assert by_tree.tree is not None
    assert torch.equal(by_tree.nearest(data[:99] + 0.5 / 7, 6), by_tiles.nearest(data[:99] + 0.5 / 7, 6))


def test_earlier_points_come_first_and_others_only_fill_up():
    data, before = points(1301, 2), torch.tensor([0, 3, 5, 20, 511, 512, 513, 1024, 1300])
    found = NearestPoints.of(data).nearest(data[before], 5, before)
    assert found.max() < len(data)
    for row, limit in zip(found, before.tolist(), strict=True):
        assert torch.equal(row[row < limit], distances(data[limit, None], data[:limit])[0].argsort()[:5])


@pytest.mark.parametrize("count", [1, 30, 3000])
def test_a_neighbourhood_has_no_repeats_and_only_allowed_points(count):
    data, order = points(2500, 2), torch.randperm(2500)[:2200]
    found = Neighbourhoods.of(data, torch.ones(1, 2, dtype=data.dtype), order).around(points(3, 2), count)
    assert all(len(row.unique()) == len(row) == min(count, 2200) for row in found) and torch.isin(found, order).all()

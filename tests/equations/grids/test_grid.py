import numpy as np
import pytest
from PIL import Image

import fnlsolve as fnl
from fnlsolve.symbolic.arrays.numeric import evaluate
from tests.support import p

UNIT = [(0, 1), (0, 1)]


def test_a_bilinear_function_and_its_slopes_are_exact():
    a, b = np.meshgrid(np.linspace(-1, 2, 4), np.linspace(0, 1, 6), indexing="ij")
    value = fnl.Grid(a + 2 * b + a * b, [(-1, 2), (0, 1)])(p)
    found = evaluate([value, *fnl.jacobian(value, p)], {p[0]: [0.3, 5], p[1]: [0.9, 0.5]})
    np.testing.assert_allclose(found, [[2.37, 4], [1.9, 0], [2.3, 4]])


@pytest.mark.parametrize(
    ("mode", "ending"),
    [("L", "png"), ("RGB", "bmp"), ("RGBA", "png"), ("P", "gif"), ("I;16", "png")],
)
def test_an_image_is_read_upright(tmp_path, mode, ending):
    pixels = np.array([[255, 0, 0], [0, 0, 0]], dtype=np.uint8)
    deep = mode == "I;16"
    image = (
        Image.fromarray(pixels * np.uint16(257)) if deep else Image.fromarray(pixels).convert(mode)
    )
    image.save(tmp_path / f"image.{ending}")
    grid = fnl.Grid.from_image(tmp_path / f"image.{ending}", UNIT, black=1, white=5)
    assert grid.values.tolist() == [[1, 5], [1, 1], [1, 1]]


def test_bad_grids(tmp_path):
    with pytest.raises(fnl.ProblemError, match=r"not finite, first at index \[1, 0\]"):
        fnl.Grid([[1, 2], [np.nan, 3]], UNIT)
    with pytest.raises(fnl.ProblemError, match="low < high"):
        fnl.Grid(np.ones((2, 2)), [(1, 0), (0, 1)])
    with pytest.raises(fnl.ProblemError, match="Cannot read the image"):
        fnl.Grid.from_image(tmp_path / "none.png", UNIT)


@pytest.mark.parametrize(
    ("kind", "white"), [("i4", 255), ("i4", 65535), ("i4", 2**31 - 1), ("f4", 1), ("f4", 255)]
)
def test_wide_pixels(tmp_path, kind, white):
    Image.fromarray((np.array([[1, 0], [0.2, 0]]) * white).astype(kind)).save(tmp_path / "a.tiff")
    values = fnl.Grid.from_image(tmp_path / "a.tiff", UNIT).values
    np.testing.assert_allclose(values, [[0.2, 1], [0, 0]], atol=1e-6)


def test_transparency_in_a_deep_image(tmp_path):
    image = Image.fromarray(np.array([[7, 0], [0, 0]], dtype=np.uint16))
    image.save(tmp_path / "a.png", transparency=7)
    assert fnl.Grid.from_image(tmp_path / "a.png", UNIT).values.tolist() == [[0, 1], [0, 0]]

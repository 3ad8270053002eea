"""The examples of missing pixels and of operators run, and draw their pictures."""

import matplotlib.image
import pytest
from test_examples import run


@pytest.mark.parametrize("line", ["inpainting.py --size 64", "single_pixel_camera.py --size 128"])
@pytest.mark.slow
def test_a_photograph_is_recovered(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, *figures = run(f"{line} --output x.png").split()
    assert min(map(float, figures)) > 22
    assert matplotlib.image.imread("x.png").std() > 0.05

import pytest
from matplotlib.figure import Figure


@pytest.fixture
def draw(survscan, monkeypatch):
    """Runs `survscan plot`, and returns the axes of the figure that it saved."""
    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: saved.append(self) or save(self, *a, **k))

    def run(*arguments, out="picture.png"):
        survscan.does("plot", *arguments, "--out", out, "--dpi", 60)
        return saved[-1].axes

    return run

import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas import DataFrame

from robustbo_torch import StudyError
from robustbo_torch.study import plots


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name in plots.__all__ if name != "plot_front"])
def test_each_plot_is_a_figure_that_a_notebook_can_show(peak, oven, humid, name):
    figure = getattr(plots, name)({"plot_policy": oven, "plot_interactions": humid}.get(name, peak))
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")


def test_the_plotted_curve_is_what_predict_gives(peak):
    (axes,) = plots.plot_slices(peak, inputs="b").axes
    b, value = axes.lines[0].get_data()
    rows = DataFrame({"a": peak.recommend().inputs["a"], "b": b})
    assert_allclose(value, peak.predict(rows).value)


def test_a_plot_that_has_no_meaning_says_why(peak, oven):
    with pytest.raises(StudyError, match="needs an environment"):
        plots.plot_policy(peak)
    with pytest.raises(StudyError, match="No input has scatter"):
        plots.plot_scatter_costs(oven)
    with pytest.raises(StudyError, match="need a noise factor"):
        plots.plot_interactions(peak)
    with pytest.raises(StudyError, match='"c" is no input'):
        plots.plot_slices(peak, inputs=["c"])

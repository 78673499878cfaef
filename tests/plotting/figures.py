"""What every figure must have."""

import io


def legend_labels(figure):
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    return [text.get_text() for legend in legends for text in legend.get_texts()]


def assert_readable(figure):
    """Each panel's axes are named, by itself or by a panel that shares them, and there is a legend."""
    assert legend_labels(figure)
    for axes in figure.axes:
        assert any(other.get_xlabel() for other in axes.get_shared_x_axes().get_siblings(axes))
        assert any(other.get_ylabel() for other in axes.get_shared_y_axes().get_siblings(axes))


def assert_nothing_is_hidden(figure):
    """No legend lies on a panel, and nothing is hatched."""
    figure.draw_without_rendering()
    for legend in [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]:
        assert not any(legend.get_window_extent().overlaps(axes.bbox) for axes in figure.axes)
    assert not any(each.get_hatch() for axes in figure.axes for each in [*axes.patches, *axes.collections])


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)

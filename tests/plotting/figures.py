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


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)

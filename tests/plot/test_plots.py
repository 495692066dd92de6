"""Pictures, of made-up results where the values matter and of real ones where the structure does."""

import io

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import learnenv_jax as le

from ..helpers import ENV, FIVE
from ..results.test_results import swept, whole, with_a_rounded_run, with_extras

pytestmark = pytest.mark.short_runs


def made_up(realizations=1, **axes):
    """Performance is minus the sum of the numeric coordinates."""
    data = xr.Dataset(coords=axes | {"realization": np.arange(realizations)})
    total = sum(data[dim] if data[dim].dtype.kind == "f" else xr.zeros_like(data[dim], float) for dim in data.dims)
    status = xr.full_like(total, "ok", object)
    return data.assign(performance=-total, performance_se=0 * total + 1e-3, cip=total, status=status)


def new_axes(layout="constrained"):
    return Figure(layout=layout).subplots()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def repeats(values, error):
    return xr.Dataset({"cip": ("realization", values), "cip_se": ("realization", np.full(len(values), error))})


def test_copies_of_one_run_do_not_narrow_the_band():
    record = le.Recorded(1 + 0.1 * np.sin(np.arange(400)[:, None] / [7, 11]), 0.01)
    one, many = (le.sweep(le.SEPI(), record, realizations=count, engine="scan") for count in (1, 16))
    for data in (
        one,
        many,
        many.drop_attrs().drop_dims("sample"),
        many.assign(cip=many.cip + 1e-12 * many.realization),
    ):
        assert le.plot.interval(data, "cip")[1].item() == pytest.approx(1.96 * one.cip_se.item())
        assert le.means(data).cip_se.item() == pytest.approx(one.cip_se.item())


def test_scatter_beyond_the_runs_own_errors_widens_the_band():
    values = np.random.default_rng(0).normal(size=6)
    low, high = stats.t.interval(0.95, 5, scale=stats.sem(values))
    assert le.plot.interval(repeats(values, 0.01), "cip")[1].item() == pytest.approx((high - low) / 2)
    assert le.plot.interval(repeats(values, 9), "cip")[1].item() == pytest.approx(1.96 * 9 / 6**0.5)
    assert le.means(repeats(values, 0.01).assign(status=("realization", ["ok"] * 6))).cip_se == stats.sem(values)


@pytest.mark.parametrize("count", [2, 4, 16])
def test_bands_cover_the_truth_when_the_errors_are_right(count):
    values = xr.DataArray(np.random.default_rng(1).normal(size=(4000, count)), dims=("point", "realization"))
    mean, margin = le.plot.interval(xr.Dataset({"cip": values, "cip_se": 0 * values + 1}), "cip")
    assert 0.94 < (abs(mean) < margin).mean() < 0.985


@pytest.mark.parametrize(
    ("kappa", "scale"),
    [(np.geomspace(0.01, 0.05, 6), "log"), ([0.001, 0.003, 0.01, 0.03], "log"), (np.linspace(0.001, 0.1, 9), "linear")],
)
def test_geometric_values_get_a_log_axis(kappa, scale):
    assert le.plot.curves(made_up(kappa=kappa), ax=new_axes()).get_xscale() == scale


def test_a_heat_map_puts_each_value_and_flag_in_its_cell():
    kappa, gamma = np.geomspace(0.1, 0.001, 7), np.linspace(0, 0.1, 5)
    data = made_up(2, kappa=kappa, gamma=gamma)
    data.status[1, 3, 1] = "capped"
    ax = le.plot.overview(data).axes[0]
    mesh = ax.collections[0]
    np.testing.assert_allclose(mesh.get_array(), -np.add.outer(gamma, kappa[::-1]))
    edges = mesh.get_coordinates()[0, :, 0]
    np.testing.assert_allclose(np.sqrt(edges[1:] * edges[:-1]), kappa[::-1])
    assert (ax.get_xscale(), ax.get_yscale(), legend_of(ax)) == ("log", "linear", ["capped"])
    assert ax.lines[0].get_xydata().tolist() == [[kappa[1], gamma[3]]]
    assert len(le.plot.overview(data, x="gamma").axes) == 2  # Curves have no colour bars.
    with pytest.raises(le.InputError, match="two different swept axes"):
        le.plot.heatmap(data.isel(kappa=0))
    with pytest.raises(le.InputError, match="varies along circuit"):
        le.plot.heatmap(data.expand_dims(circuit=["a", "b"]))


def test_under_resolved_points_do_not_stretch_the_colours():
    data = made_up(kappa=[1.0, 2], gamma=[1.0, 3])
    data.status[0, 0], data.performance[0, 0] = "under_resolved", -1e6
    mesh = le.plot.heatmap(data, ax=new_axes()).collections[0]
    assert (mesh.get_clim(), mesh.colorbar.extend) == ((-5, -3), "min")


@pytest.mark.parametrize(("lines", "layout"), [(2, "constrained"), (8, "constrained"), (8, None), (30, "constrained")])
def test_a_legend_covers_no_data_and_stays_in_the_figure(lines, layout):
    data = made_up(gamma=np.linspace(0, 1, 200), tau=np.arange(1.0, lines + 1))
    if lines > 2:
        data["performance"] = np.sin(9 * data.gamma * data.tau) + 0 * data.cip
    ax = le.plot.curves(data, ax=new_axes(layout))
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert not any(box.count_contains(ax.transData.transform(line.get_xydata())) for line in ax.lines)
    assert box.x1 <= ax.figure.bbox.x1 and box.overlaps(ax.bbox) == (lines == 2)


def test_theory_is_a_line_through_simulated_points():
    data = made_up(2, circuit=["learning", "sepi"], gamma=np.linspace(0, 0.1, 5), tau=[0.1 + 0.2, 3.0])
    fine = made_up(circuit=["learning"], gamma=np.linspace(0, 0.1, 50), tau=[3.0, 0.3]).isel(realization=0, drop=True)
    ax = le.plot.curves(data, ax=new_axes(), theory=fine)
    lines = {
        style: [line for line in ax.lines if (len(line.get_xdata()), line.get_linestyle()) == style]
        for style in ((5, "None"), (50, "-"), (5, "-"))
    }
    assert [len(found) for found in lines.values()] == [2, 2, 2] and "theory" in legend_of(ax)
    for points, theory in zip(lines[5, "None"], lines[50, "-"], strict=True):
        assert points.get_color() == theory.get_color()
        np.testing.assert_allclose(np.interp(points.get_xdata(), *theory.get_data()), points.get_ydata().astype(float))
    with pytest.raises(le.InputError, match="does not vary along gamma"):
        le.plot.curves(data, ax=new_axes(), theory=fine.isel(gamma=0))


def test_a_recorded_grid_gets_a_panel_for_each_run_with_its_epochs():
    data = swept({"gamma": [0.01, 0.02, 0.03], "tau": [1, 2]}, epochs={"alpha": [0, 60]}, record_every=250)
    panels = le.plot.overview(data, "activity").axes
    assert len(panels) == 6 and panels[5].get_title() == "τ = 2, Γ = 0.03"
    *drawn, mark = panels[5].lines
    np.testing.assert_array_equal([line.get_ydata() for line in drawn], data.series_activity[2, 1, 0].T)
    assert mark.get_xdata()[0] == pytest.approx(1000 / 875)
    assert [label.get_text() for label in panels[0].child_axes[0].get_xticklabels()] == ["α = 0", "α = 60"]


def test_angles_are_not_joined_across_the_wrap():
    angles = np.array([[80, 84], [89, -89], [-86, -84], [-70, -72], [88, 86.0]])
    data = made_up(2, alpha=np.arange(5.0)).assign(learned_angle=(("alpha", "realization"), angles))
    timed = xr.Dataset({"series_learned_angle": (("step", "realization"), angles)}, {"time": ("step", data.alpha.data)})
    for draw, drawn in ((le.plot.curves, data), (le.plot.series, timed.assign_coords(step=np.arange(1, 6)))):
        shown = draw(drawn, "learned_angle", ax=new_axes()).lines[0].get_ydata()
        assert np.nanmax(np.abs(np.diff(shown))) < 20
        np.testing.assert_allclose(np.abs(shown[np.isfinite(shown)]), [82, 90, 85, 71, 87])


def test_names_are_drawn_as_typed():
    data = made_up(circuit=[r"a$\foo$b", "_control"], gamma=np.linspace(0, 1, 4))
    ax = le.plot.curves(data, ax=new_axes())
    assert [text.replace(r"\$", "$").strip("\u200b") for text in legend_of(ax)] == data.circuit.values.tolist()
    for figure in (ax.figure, le.plot.overview(data.isel(gamma=0), "cip"), le.plot.overview(data, "cip", y="circuit")):
        figure.savefig(io.BytesIO(), format="png", dpi=20)


def test_concatenated_seeds_are_pooled():
    both = xr.concat([whole(0), whole(7)], "seed", data_vars="all", coords="different", compat="equals")
    for data in (both, both.assign_coords(seed=[0, 7])):
        ax = le.plot.overview(data).axes[1]
        np.testing.assert_allclose(ax.lines[0].get_ydata(), data.cip.mean(["seed", "realization"])[:, 0])


def test_observables_named_regulators_and_capped_runs_are_drawn():
    data = with_extras(whole()).isel(tau=0)
    assert legend_of(le.plot.curves(data, "activity", ax=new_axes())) == [*"abcde", "capped"]
    line = le.plot.curves(data, "shortage", ax=new_axes()).lines[0]
    np.testing.assert_allclose(line.get_ydata(), data.shortage.mean("realization"))


@pytest.mark.full
def test_the_history_of_a_fit_is_drawn():
    fit = le.fit(lambda run: run.cip, FIVE, ENV, "tau", iterations=3, steps=1000, engine="scan")
    np.testing.assert_array_equal(le.plot.fit_history(fit, ax=new_axes()).lines[0].get_ydata(), fit.history.loss)
    np.testing.assert_array_equal(le.plot.overview(fit).axes[1].lines[0].get_ydata(), fit.history.tau)
    with pytest.raises(le.InputError, match="no history"):
        le.plot.fit_history(whole())


def test_a_rounded_run_is_marked_and_its_slow_variable_is_no_quantity():
    data = with_a_rounded_run(whole())
    ax = le.plot.heatmap(data, x="gamma", y="tau", ax=new_axes())
    assert legend_of(ax) == ["rounded"] and ax.lines[0].get_xydata().tolist() == [[0.04, 2]]
    ax = le.plot.curves(data, ax=new_axes())
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_marker() == "v"] == [[0.04], []]
    with pytest.raises(le.InputError, match="quantity 'slow_variable' is not known"):
        le.plot.curves(data, "slow_variable")


def test_a_theory_on_a_float32_grid_is_drawn():
    data = made_up(gamma=np.linspace(0, 0.1, 5), tau=[0.1, 0.2])
    theory = data.isel(realization=0, drop=True).assign_coords(tau=np.float32([0.1, 0.2]).astype(float))
    assert "theory" in legend_of(le.plot.curves(data, ax=new_axes(), theory=theory))

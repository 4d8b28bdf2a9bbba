import numpy as np
import pytest

import xcorrfit as xf

pytestmark = pytest.mark.filterwarnings("ignore:.*ensemble 'Z':xcorrfit.AutocorrelationWarning")


@pytest.fixture(scope="module")
def worked(script):
    return script("ramos_worked_example")


@pytest.fixture(scope="module")
def appendix(script):
    return script("ramos_two_ensembles")


def test_a_ratio_uncovers_the_slow_mode(worked):
    found = worked.hidden_slow_mode(1_000_000, rng=2).to_dataarray()
    tau_int, error = found.sel(stat="tau_int"), found.sel(stat="tau_int_error")
    assert (abs(tau_int - [4.5, 6.1, 56.1]) < 3 * error).all()
    assert (error < 0.05 * tau_int).all()


def test_table_4_of_the_paper_gives_its_tables_5_and_6(worked):
    fit = worked.from_paper()
    found = fit.to_dataarray()
    # The input has two digits in its errors, and these enter the fractions squared.
    np.testing.assert_allclose(found.mc.value, [0.9796, 0.3650, 1.429], atol=3e-3)
    np.testing.assert_allclose(found.mc.error(), [0.1931, 0.0447, 0.062], rtol=0.01)
    np.testing.assert_allclose(worked.budget(fit), list(worked.TABLE_6.values()), atol=0.5)


def test_gradient_descent_and_hessian_agree(worked):
    y = worked.data_points(worked.simulate(rng=1).mc.mean().mc.configure(**worked.SETTINGS))
    sigma = y.mc.error()
    descent, hessian = worked.gradient_descent(y, sigma), worked.fit(y, sigma)[["n", "m"]]
    xf.testing.assert_allclose(descent, hessian, rtol=1e-10)
    errors = (p.mc.error().to_dataarray() for p in (descent, hessian))
    np.testing.assert_allclose(*errors, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::xcorrfit.AutocorrelationWarning")
def test_appendix_errors_scatter_about_the_exact_one(appendix):
    errors = [float(appendix.estimated(seed).mc.error()) for seed in range(30)]
    assert np.mean(errors) == pytest.approx(float(appendix.exact().mc.error()), rel=0.1)


def test_a_script_needs_no_matplotlib(appendix, no_matplotlib, capsys):
    appendix.main([])
    assert "exact 0.233(65)" in capsys.readouterr().out


def test_scripts_run_and_draw(worked, appendix, drawn, monkeypatch, capsys):
    table_1 = worked.hidden_slow_mode
    monkeypatch.setattr(worked, "hidden_slow_mode", lambda n, rng: table_1(n // 20, rng))
    assert len(drawn(worked.main).axes) == len(drawn(appendix.main).axes) == 6
    assert "Table 6 as the paper prints it" in capsys.readouterr().out

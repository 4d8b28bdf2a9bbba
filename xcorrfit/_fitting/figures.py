"""Everything that a result says about the fits of one task, as arrays with a row for each."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from xcorrfit._fitting import calibration, quality
from xcorrfit._fitting.criteria import criteria
from xcorrfit._fitting.minimum import Minimum
from xcorrfit._fitting.noise import Noise
from xcorrfit._fitting.shifts import eigenmode_shifts, systematics
from xcorrfit._fitting.solve import Solver
from xcorrfit._limits import DENSE_POINTS
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.array import Observable
from xcorrfit._observable.estimate import Doubt
from xcorrfit._observable.jacobian import batched_map, chain_rule, rearrange
from xcorrfit._observable.records import encode_split
from xcorrfit._statistics.doubts import doubts_text
from xcorrfit._statistics.p_values import tail_probability


@dataclass
class Figures:
    """`arrays` become variables of the result; `flags` say what to warn of."""

    fits: np.ndarray
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    flags: dict[str, np.ndarray] = field(default_factory=dict)
    doubts: str = ""
    systematics: list[str] = field(default_factory=list)
    short_bins: dict[int, str] = field(default_factory=dict)  # by fit of the whole call


class Evaluation(Minimum):
    """The errors and the quality of the fits of a solved task."""

    def __init__(self, solver: Solver) -> None:
        super().__init__(solver)
        self.inverts = self.weighting.inverts and not self.penalised and self.task.fixed is None
        self.out = Figures(self.task.fits)

    def _parameters(self) -> None:
        n, at, arrays = self.n, self.at, self.out.arrays
        used, lost = self.task.used[:, :n], at.basis.undetermined[:, :n]
        found = self.theta_errors
        if self.task.n_free > n:
            found = rearrange(lambda numbers: numbers[:, :n], found)
        if lost.any():  # no finite error may come of these, here or in `params`
            found = chain_rule(found.value, [(np.where(lost, np.nan, 1.0), found)])
            found = Observable(np.where(used, found.value, np.nan), found.jacobian, found.columns)
        analysis = Analysis(found)
        unknown = np.where(used, np.inf, np.nan)
        hessian = np.where(lost[:, :, None] | lost[:, None], np.nan, at.inverse_hessian[:, :n, :n])
        arrays["value"], arrays["start"] = found.value, np.where(used, self.start[:, :n], np.nan)
        arrays["error"] = np.where(lost, unknown, analysis.error)
        arrays["cov"], arrays["cov_hessian"] = analysis.covariance() if n else hessian, hessian
        arrays["error_hessian"] = np.where(lost, unknown, np.sqrt(np.einsum("bii->bi", hessian)))
        arrays["fluctuations"] = encode_split(analysis.split).reshape(found.shape)
        self.out.flags |= {"degenerate": lost & used, "at_bound": at.at_bound[:, :n]}
        self.out.flags["indefinite"] = at.indefinite
        doubt = analysis.doubt.reshape(found.shape).max(axis=1, initial=0)
        self.out.flags["unreliable"] = doubt > Doubt.CONSTANT
        if self.out.flags["unreliable"].any():
            names, name_of = self.problem.parameters.names, self.problem.points.fit_name

            def name(element: int) -> str:
                return f"{names[element % n]!r} in {name_of(self.task.fits[element // n])}"

            self.out.doubts = doubts_text([(analysis, name)])

    def _residual_noise(self) -> tuple[Analysis, Noise]:
        """The noise of z − φ at given free parameters."""
        z = self.with_fixed(self.z, -self.at.jacobian[:, :, self.task.n_free :])
        if z is self.weighted.z:
            return self.weighted.analysis, self.weighted.noise
        analysis = Analysis(z)
        return analysis, Noise.of(analysis)

    def _expected(self, analysis: Analysis, noise: Noise, left: quality.Trace) -> quality.Trace:
        """The expected χ² by the chosen estimator, with the shares of the trace behind it."""
        if self.options.estimator == "f" or not left.shares:
            return left
        absorbed = quality.trace(noise, self.at.projector, absorbed=True)
        white = self.weighting.apply(self.weighting.apply(analysis.covariance()).mT)
        return absorbed._replace(total=np.einsum("bii->b", white) - absorbed.total)

    def _quality(self) -> None:
        from scipy.special import chdtrc

        arrays, projector, chi2 = self.out.arrays, self.at.projector, self.found.chi2
        analysis, noise = self._residual_noise()
        modes = self.weighting.kept - self.at.basis.found.sum(axis=1)
        known = self.inverts and all(c.white or len(c.positions) == 1 for c in noise.chains)
        found = quality.Trace(modes * 1.0, np.zeros(len(chi2)), [])
        if noise.chains or not known:
            found = quality.trace(noise, projector)
        chosen = self._expected(analysis, noise, found)
        expected, nu, covariance = chosen.total, None, None
        if known:
            expected = modes * 1.0
            eigenvalues = np.where(np.arange(modes.max()) < modes[:, None], 1.0, np.nan)
        elif self.z.shape[1] > DENSE_POINTS:
            eigenvalues = np.full((len(chi2), 1), np.nan)
            self.out.flags["too_large"] = np.ones(len(chi2), bool)
        else:
            covariance = quality.windowed(noise, found, projector)
            nu = quality.nu_of(covariance, projector)
            most = modes if self.at.stiffness is None else self.weighting.kept
            eigenvalues = quality.positive_eigenvalues(nu, most)
        free = (modes > 0) | (self.at.stiffness is not None)
        with np.errstate(invalid="ignore"):
            p_value = chdtrc(modes, chi2) if known else tail_probability(eigenvalues, chi2)
            arrays["p_value_naive"] = np.where(self.dof > 0, chdtrc(self.dof, chi2), np.nan)
        arrays["p_value_asymptotic"] = np.where(free, p_value, np.nan)
        arrays["chi2_expected"], arrays["chi2_expected_error"] = (
            expected * free,
            chosen.error * free,
        )
        arrays["nu_eigenvalues"] = eigenvalues
        arrays["chi2_variance"] = 2 * np.nansum(eigenvalues**2, axis=1)
        arrays |= quality.by_source(chosen)
        for share in found.shares:
            units, doubt = share.chain.units, share.estimate.doubt
            matters = free[units] & (share.estimate.variance > 0.01 * expected[units])
            short = (doubt == Doubt.SHORT) | (doubt == Doubt.SHORT_OPERAND)
            self.out.flags["unreliable"][units] |= short & matters
            if (gaps := (doubt == Doubt.GAPS) & matters).any():
                self.out.flags.setdefault("gaps", np.zeros(len(chi2), bool))[units] |= gaps
        if self.options.projector_error:
            arrays["chi2_expected_projector_error"] = self._projector_error(covariance)
        goodness = calibration.Goodness(noise, found, nu, modes, known)
        calibration.calibrate(self, goodness, arrays, self.out.flags)

    def _projector_error(self, covariance: np.ndarray | None) -> np.ndarray:
        if covariance is None:  # a white covariance makes eq. A.5 vanish
            return np.full(len(self.theta), np.nan if "too_large" in self.out.flags else 0.0)
        slope = quality.projector_slope(self.task, self.theta, self.at, covariance)
        moved = batched_map(np.zeros((len(slope), 1)), slope[:, None], self.theta_errors)
        return Analysis(moved).error[:, 0]

    def figures(self) -> Figures:
        self._parameters()
        self._quality()
        out = self.out
        out.arrays |= criteria(self, out.arrays["chi2_expected"])
        out.arrays |= eigenmode_shifts(self, out.arrays["chi2_prior"])
        out.systematics, shifts = systematics(self)
        out.arrays |= {**shifts, **self.weighting.figures}
        if (resampler := self.options.resampler) is not None:
            out.arrays |= resampler(self)
            out.short_bins = resampler.short_bins(self)
        return out

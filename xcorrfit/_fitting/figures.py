"""Everything that a result says about the fits of one task, as arrays with a row for each."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._fitting import calibration, quality
from xcorrfit._fitting.noise import Noise
from xcorrfit._fitting.propagation import linearise
from xcorrfit._fitting.solve import Solver
from xcorrfit._limits import DENSE_POINTS
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.array import Observable
from xcorrfit._observable.gamma import Doubt
from xcorrfit._observable.jacobian import batched_map, chain_rule, rearrange
from xcorrfit._observable.records import encode_split
from xcorrfit._observable.sources import Columns, GaussianBlock
from xcorrfit._statistics.doubts import doubts_text
from xcorrfit._statistics.nuisance import systematic_shifts
from xcorrfit._statistics.p_values import tail_probability


@dataclass
class Figures:
    """`arrays` become variables of the result; `flags` say what to warn of."""

    fits: np.ndarray
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    flags: dict[str, np.ndarray] = field(default_factory=dict)
    doubts: str = ""
    systematics: list[str] = field(default_factory=list)


def _plus(a: Observable, b: Observable) -> Observable:
    """`a` with the fluctuations of `b` added."""
    return chain_rule(a.value, [(1.0, a), (1.0, b)])


class Evaluation:
    """Runs a task to its end."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self.problem, self.task, self.options = solver.problem, solver.task, solver.options
        task, self.n = self.task, self.problem.parameters.n_free
        self.start, self.found, self.weighted = solver.run()
        self.theta, self.weighting = self.found.theta, self.weighted.weighting
        penalised = self.problem.penalty is not None
        self.at = linearise(task, self.theta, self.weighting, self.options.exact_hessian, penalised)
        self.inverts = self.weighting.inverts and not penalised and task.fixed is None
        self.out = Figures(task.fits)
        self._shift_priors: Observable | None = None
        self.z = self._with_shift_priors(self.weighted.z)
        self.theta_errors = self._propagated()
        self.dof = self.weighting.kept - task.used.sum(axis=1)

    def _with_shift_priors(self, z: Observable) -> Observable:
        """z with the priors of an eigenmode shift, which are sources like any other prior."""
        shift, rows = self.weighting.shift, self.task.rows.measured
        if shift is None:
            return z
        count, modes, _ = shift.directions.shape
        digest = hashlib.sha256(z.value.tobytes() + shift.widths.tobytes()).hexdigest()[:12]
        block = GaussianBlock(f"eigenmode-shift-{digest}", count * modes)
        numbers = np.arange(block.size + 1)
        jacobian = csr_array((np.tile(shift.widths, count), numbers[:-1], numbers))
        self._shift_priors = Observable(np.zeros((count, modes)), jacobian, Columns([block]))
        matrices = shift.loadings(rows, z.shape[1]) / shift.widths
        return _plus(z, batched_map(z.value, matrices, self._shift_priors))

    def _from_fixed(self, value: np.ndarray, matrices: np.ndarray) -> Observable:
        fixed = self.task.fixed
        assert fixed is not None
        return batched_map(value, matrices[:, :, : fixed.shape[1]], fixed)

    def _propagated(self) -> Observable:
        """All free entries of theta as observables."""
        value = self.theta[:, : self.task.n_free]
        found = batched_map(value, self.at.response, self.z)
        if self.task.fixed is None:
            return found
        return _plus(found, self._from_fixed(value, self.at.response_to_fixed))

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
        arrays["cov"], arrays["cov_hessian"] = analysis.covariance(), hessian
        arrays["error_hessian"] = np.where(lost, unknown, np.sqrt(np.einsum("bii->bi", hessian)))
        arrays["fluctuations"] = encode_split(analysis.split).reshape(found.shape)
        self.out.flags |= {"degenerate": lost & used, "at_bound": at.at_bound[:, :n]}
        self.out.flags["indefinite"] = at.indefinite
        self.out.flags["unreliable"] = (analysis.doubt > Doubt.CONSTANT).reshape(found.shape).any(1)
        if self.out.flags["unreliable"].any():
            names, name_of = self.problem.parameters.names, self.problem.points.fit_name

            def name(element: int) -> str:
                return f"{names[element % n]!r} in {name_of(self.task.fits[element // n])}"

            self.out.doubts = doubts_text([(analysis, name)])

    def _residual_noise(self) -> tuple[Analysis, Noise]:
        """The noise of z − φ at given free parameters."""
        z = self.z
        if self.task.fixed is not None:
            z = _plus(z, self._from_fixed(z.value, -self.at.jacobian[:, :, self.task.n_free :]))
        if z is self.weighted.z:
            return self.weighted.analysis, self.weighted.noise
        analysis = Analysis(z)
        return analysis, Noise.of(analysis)

    def _by_source(self, found: quality.Trace) -> None:
        count, arrays = len(self.theta), self.out.arrays
        filled, slots = np.zeros(count, int), []
        for share in found.shares:
            slots.append((share.chain.units, filled[share.chain.units]))
            filled[share.chain.units] += 1
        if not slots:
            return
        shape = count, filled.max()
        arrays["source_name"] = np.full(shape, "", object)
        for name in ("source_n_samples", "source_window", "source_trace", "source_trace_error"):
            arrays[name] = np.full(shape, np.nan)
        scanned = not all(share.chain.white for share in found.shares)
        for name in ("scan_window", "scan_trace") if scanned else ():
            arrays[name] = np.full((*shape, quality.SCAN_STEPS), np.nan)
        for slot, share in zip(slots, found.shares, strict=True):
            arrays["source_name"][slot] = share.chain.name
            arrays["source_n_samples"][slot] = share.chain.layout.size
            arrays["source_window"][slot] = share.estimate.window
            arrays["source_trace"][slot] = share.estimate.variance
            arrays["source_trace_error"][slot] = share.error
            if scanned:
                arrays["scan_window"][slot], arrays["scan_trace"][slot] = quality.window_scan(share)

    def _quality(self) -> None:
        from scipy.special import chdtrc

        arrays, projector, chi2 = self.out.arrays, self.at.projector, self.found.chi2
        analysis, noise = self._residual_noise()
        modes = self.weighting.kept - self.at.basis.found.sum(axis=1)
        known = self.inverts and all(c.white or len(c.positions) == 1 for c in noise.chains)
        absorbed = self.options.estimator == "s"
        found = quality.Trace(modes * 1.0, np.zeros(len(chi2)), [])
        if noise.chains or not known:
            found = quality.trace(noise, projector, absorbed)
        expected, nu, covariance = found.total, None, None
        if known:
            expected = modes * 1.0
            eigenvalues = np.where(np.arange(modes.max()) < modes[:, None], 1.0, np.nan)
        elif self.z.shape[1] > DENSE_POINTS:
            eigenvalues = np.full((len(chi2), 1), np.nan)
            self.out.flags["too_large"] = np.ones(len(chi2), bool)
        else:
            covariance = quality.windowed(noise, found, projector, absorbed)
            nu = quality.nu_of(covariance, projector)
            most = modes if self.at.stiffness is None else self.weighting.kept
            eigenvalues = quality.positive_eigenvalues(nu, most)
        if absorbed and not known:
            white = self.weighting.apply(self.weighting.apply(analysis.covariance()).mT)
            expected = np.einsum("bii->b", white) - found.total
        free = (modes > 0) | (self.at.stiffness is not None)
        with np.errstate(invalid="ignore"):
            p_value = chdtrc(modes, chi2) if known else tail_probability(eigenvalues, chi2)
            arrays["p_value_naive"] = np.where(self.dof > 0, chdtrc(self.dof, chi2), np.nan)
        arrays["p_value_asymptotic"] = np.where(free, p_value, np.nan)
        arrays["chi2_expected"], arrays["chi2_expected_error"] = expected * free, found.error * free
        arrays["nu_eigenvalues"] = eigenvalues
        arrays["chi2_variance"] = 2 * np.nansum(eigenvalues**2, axis=1)
        self._by_source(found)
        for share in found.shares:
            short = (share.estimate.doubt == Doubt.SHORT) & free[share.chain.units]
            short &= share.estimate.variance > 0.01 * expected[share.chain.units]
            self.out.flags["unreliable"][share.chain.units] |= short
        if self.options.projector_error:
            arrays["chi2_expected_projector_error"] = self._projector_error(covariance)
        own = None if absorbed else found
        goodness = calibration.Goodness(noise, own, None if absorbed else nu, modes, known)
        calibration.calibrate(self, goodness, arrays, self.out.flags)

    def _projector_error(self, covariance: np.ndarray | None) -> np.ndarray:
        if covariance is None:  # a white covariance makes eq. A.5 vanish
            return np.full(len(self.theta), np.nan if "too_large" in self.out.flags else 0.0)
        slope = quality.projector_slope(self.task, self.theta, self.at, covariance)
        moved = batched_map(np.zeros((len(slope), 1)), slope[:, None], self.theta_errors)
        return Analysis(moved).error[:, 0]

    def _evidence(self) -> None:
        task, arrays, chi2 = self.task, self.out.arrays, self.found.chi2
        priors, symbols = self.problem.priors, self.problem.parameters
        n, k = (part.stop - part.start for part in (task.rows.data, task.rows.priors))
        present = self.problem.points.present.sum(axis=1)
        arrays["n_points"] = np.full(len(chi2), n)
        arrays["n_cut"] = present[task.fits % len(present)] - n
        arrays["chi2"], arrays["dof"] = chi2, self.dof
        arrays["modes_kept"] = self.weighting.kept - k
        arrays["n_iterations"] = self.found.iterations
        own = self.at.residuals[:, task.rows.priors]
        arrays["chi2_prior"] = np.einsum("bk,bk->b", own, own)
        recipe = self.weighted.weigher.recipe
        inverts = self.weighting.inverts or (recipe is not None and recipe._inverts)
        typical = self.dof if inverts else arrays["chi2_expected"]
        arrays["aic"] = chi2 - 2 * typical + 2 * (n + arrays["n_cut"] + k)
        free = symbols.symbols.keys() - symbols.given["fixed"].keys()
        proper = free <= priors.constrained and k >= symbols.n_free and self.problem.penalty is None
        log_det = self.at.basis.log_det + self.weighting.log_det
        evidence = 0.5 * (log_det - chi2 - self.dof * np.log(2 * np.pi))
        arrays["log_evidence"] = np.where(
            proper and self.weighted.weigher.given is None, evidence, np.nan
        )

    def _eigenmode_shifts(self) -> None:
        shift, task, at = self.weighting.shift, self.task, self.at
        if shift is None or self._shift_priors is None:
            return
        matrices = np.zeros((*shift.shares.shape, self.z.shape[1]))
        matrices[:, :, task.rows.measured] = shift.directions * shift.shares[:, :, None]
        value = np.einsum("bmn,bn->bm", matrices, self.z.value - at.outputs)
        through_model = -matrices @ at.jacobian
        eta = _plus(batched_map(value, matrices, self.z), self._shift_priors)
        eta = _plus(eta, batched_map(value, through_model[:, :, : task.n_free], self.theta_errors))
        if task.fixed is not None:
            eta = _plus(eta, self._from_fixed(value, through_model[:, :, task.n_free :]))
        self.out.arrays |= {"eta": value, "eta_error": Analysis(eta).error}
        self.out.arrays["chi2_prior"] += ((value / shift.widths) ** 2).sum(axis=1)

    def _systematics(self) -> None:
        z, rows, task = self.weighted.z, self.task.rows, self.task
        if not any(isinstance(b, GaussianBlock) and b.kind != "error" for b in z.columns.blocks):
            return
        residual = z.value - self.at.outputs
        if rows.measured.stop - rows.measured.start == z.shape[1]:
            analysis = self.weighted.analysis
        else:
            analysis = Analysis(rearrange(lambda numbers: numbers[:, rows.measured], z))
        found = systematic_shifts(analysis, residual[:, rows.measured])
        if not found.labels:
            return
        self.out.systematics, n = found.labels, rows.data.stop - rows.data.start
        self.out.arrays |= {"nuisance": found.nuisance, "nuisance_error": found.nuisance_error}
        self.out.arrays["systematic_penalty"] = found.penalty
        for name, values in (("systematic_shift", found.shift), ("pull", found.pull)):
            spread = self.out.arrays[name] = np.full(
                (len(residual), self.problem.points.size), np.nan
            )
            np.put_along_axis(spread, task.places[:, :n], values[:, :n], axis=1)

    def figures(self) -> Figures:
        self._parameters()
        self._quality()
        self._evidence()
        self._eigenmode_shifts()
        self._systematics()
        self.out.arrays |= self.weighting.figures
        if self.options.resampler is not None:
            self.out.arrays |= self.options.resampler(self, self._solver.bounds(self.theta))
        return self.out

"""The free scalar field in 1+1 dimensions, simulated as in Bruno–Sommer §4.2.

One iteration is a Hybrid Monte Carlo trajectory of length 4 and one Metropolis sweep, each
accepted about 80% of the time. All quantities are in lattice units. Run as a script, this prints
the acceptance rates and compares the correlators with the exact ones.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import xarray as xr

SHAPE = (160, 40)
MASS = 0.075
TRAJECTORY_LENGTH = 4.0
METROPOLIS_WIDTH = 0.5

compiled = numba.njit(nogil=True, fastmath=True)

# A field has a border one site wide that repeats the opposite edge, so that the loops over
# sites need no modulo and compile to vector instructions.


@compiled
def wrap(phi):
    """Refresh the border."""
    rows, columns = phi.shape
    for t in range(1, rows - 1):
        phi[t, 0], phi[t, columns - 1] = phi[t, columns - 2], phi[t, 1]
    for x in range(columns):
        phi[0, x], phi[rows - 1, x] = phi[rows - 2, x], phi[1, x]


@compiled
def hamiltonian(phi, pi, mass):
    """The kinetic energy plus the action of eq. 4.1."""
    total = 0.0
    for t in range(pi.shape[0]):
        for x in range(pi.shape[1]):
            here = phi[t + 1, x + 1]
            gradient = (phi[t + 2, x + 1] - here) ** 2 + (phi[t + 1, x + 2] - here) ** 2
            total += pi[t, x] ** 2 + gradient + (mass * here) ** 2
    return total / 2


@compiled
def leap(phi, pi, mass, kick, drift):
    """Move the momenta for a time `kick`, then the field for a time `drift`."""
    for t in range(pi.shape[0]):
        for x in range(pi.shape[1]):
            around = phi[t, x + 1] + phi[t + 2, x + 1] + phi[t + 1, x] + phi[t + 1, x + 2]
            pi[t, x] += kick * (around - (4 + mass * mass) * phi[t + 1, x + 1])
    for t in range(pi.shape[0]):
        for x in range(pi.shape[1]):
            phi[t + 1, x + 1] += drift * pi[t, x]
    wrap(phi)


@compiled
def trajectory(phi, pi, mass, steps):
    """Integrate by leapfrog, and return the change of the Hamiltonian."""
    before, step = hamiltonian(phi, pi, mass), TRAJECTORY_LENGTH / steps
    leap(phi, pi, mass, step / 2, step)
    for _ in range(steps - 1):
        leap(phi, pi, mass, step, step)
    leap(phi, pi, mass, step / 2, 0.0)
    return hamiltonian(phi, pi, mass) - before


@compiled
def metropolis(phi, mass, uniform, allowance):
    """Update each site once, and return the fraction accepted.

    A change is accepted if it raises the action by less than `allowance`, an exponential random
    number. Sites of one colour of the checkerboard do not see each other's changes.
    """
    accepted = 0
    for colour in range(2):
        for t in range(uniform.shape[0]):
            for x in range((t + colour) % 2, uniform.shape[1], 2):
                around = phi[t, x + 1] + phi[t + 2, x + 1] + phi[t + 1, x] + phi[t + 1, x + 2]
                shift = METROPOLIS_WIDTH * (2 * uniform[t, x] - 1)
                cost = shift * ((4 + mass * mass) * (phi[t + 1, x + 1] + shift / 2) - around)
                accept = cost < allowance[t, x]
                phi[t + 1, x + 1] += accept * shift
                accepted += accept
        wrap(phi)
    return accepted / uniform.size


def iterate(phi, mass, rng):
    """The next field, whether its trajectory was accepted, and the Metropolis acceptance."""
    shape = (phi.shape[0] - 2, phi.shape[1] - 2)
    # ⟨ΔH⟩ grows like volume × step⁴; this number of steps gives about 80% acceptance.
    steps = round(1.25 * TRAJECTORY_LENGTH * (shape[0] * shape[1]) ** 0.25)
    proposal = phi.copy()
    change = trajectory(proposal, rng.standard_normal(shape), mass, steps)
    accepted = change < rng.standard_exponential()
    phi = proposal if accepted else phi
    return phi, accepted, metropolis(phi, mass, rng.random(shape), rng.standard_exponential(shape))


def run_replica(n, shape, mass, thermalisation, rng):
    """The measurements of one chain, as a Dataset along ``time``."""
    n_t, n_x = shape
    phi = np.zeros((n_t + 2, n_x + 2))
    for _ in range(thermalisation):
        phi, _, _ = iterate(phi, mass, rng)
    sums, squares, hmc, sweep = np.empty((n, n_t)), np.empty((n, n_t)), np.empty(n), np.empty(n)
    for i in range(n):
        phi, hmc[i], sweep[i] = iterate(phi, mass, rng)
        inner = phi[1:-1, 1:-1]
        sums[i], squares[i] = np.einsum("tx->t", inner), np.einsum("tx,tx->t", inner, inner)
    t = np.arange(n_t // 2 + 1)
    all_sources = np.fft.irfft(abs(np.fft.rfft(squares)) ** 2, n_t)
    return xr.Dataset(
        {
            "G_phiphi": (("time", "t"), sums[:, t] * sums[:, :1] / n_x),
            "G_phi2phi2": (("time", "t"), all_sources[:, t] / (n_t * n_x)),
            "phi2": ("time", squares.mean(axis=1) / n_x),
            "hmc_acceptance": ("time", hmc),
            "metropolis_acceptance": ("time", sweep),
        },
        coords={"time": np.arange(1, n + 1), "t": t},
    )


def simulate(replicas=10, n=4000, *, shape=SHAPE, mass=MASS, thermalisation=500, rng):
    """Samples along (replica, time, t) of `replicas` chains of `n` measurements.

    ``G_phiphi`` is eq. 4.7 at zero momentum, ``G_phi2phi2`` is eq. 4.9, and ``phi2`` is the mean
    of φ² over the sites. The connected correlator is ⟨G_phi2phi2⟩ − L ⟨phi2⟩², with L in the
    attributes. Each replica has its own random numbers, so the threads do not affect the result.
    """
    if any(size < 2 or size % 2 for size in shape) or not mass > 0:
        raise ValueError(f"Give even lattice sizes and a positive mass, not {shape} and {mass}.")
    streams = np.random.default_rng(rng).spawn(replicas)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        chains = list(pool.map(lambda s: run_replica(n, shape, mass, thermalisation, s), streams))
    samples = xr.concat(chains, "replica").assign_coords(replica=np.arange(replicas))
    return samples.assign_attrs(T=shape[0], L=shape[1], mass=mass)


def energy(p=0.0, mass=MASS):
    """ω(p) of eq. 4.5."""
    return 2 * np.arcsinh(np.hypot(mass / 2, np.sin(p / 2)))


def exact_phiphi(t, p=0.0, *, shape=SHAPE, mass=MASS):
    """G_φφ(t, p) of eq. 4.3, for 0 ≤ t ≤ T."""
    omega, n_t = energy(p, mass), shape[0]
    images = (np.exp(-omega * t) + np.exp(-omega * (n_t - t))) / -np.expm1(-omega * n_t)
    return images / (2 * np.sinh(omega))


def momenta(shape):
    return 2 * np.pi * np.arange(shape[1]) / shape[1]


def exact_phi2(*, shape=SHAPE, mass=MASS):
    """⟨φ²⟩ at one site."""
    return exact_phiphi(0, momenta(shape), shape=shape, mass=mass).mean()


def exact_phi2phi2(t, *, connected=False, shape=SHAPE, mass=MASS):
    """G_φ²φ²(t) of eq. 4.6, or only its first term."""
    pairs = sum(exact_phiphi(t, p, shape=shape, mass=mass) ** 2 for p in momenta(shape))
    disconnected = 0.0 if connected else shape[1] * exact_phi2(shape=shape, mass=mass) ** 2
    return 2 * pairs / shape[1] + disconnected


def main():
    means = simulate(rng=1).sel(t=[0, 4, 8, 16, 26]).mean("time")
    means["connected"] = means.G_phi2phi2 - SHAPE[1] * means.phi2**2
    print(f"HMC acceptance        {means.hmc_acceptance.mean():.3f}")
    print(f"Metropolis acceptance {means.metropolis_acceptance.mean():.3f}")
    for name, exact in [
        ("G_phiphi", exact_phiphi(means.t)),
        ("G_phi2phi2", exact_phi2phi2(means.t)),
        ("connected", exact_phi2phi2(means.t, connected=True)),
    ]:
        value = means[name].mean("replica")
        error = means[name].std("replica", ddof=1) / np.sqrt(means.sizes["replica"])
        table = xr.Dataset({"value": value, "error": error, "exact": exact}).to_dataframe()
        print(f"\n{name}, with the error from the scatter of the replicas\n{table}")


if __name__ == "__main__":
    main()

"""From a correlator to a saved fit with a p-value.

``python examples/quickstart.py`` fits simulated data whose ground state has E = 0.4, and
``python examples/quickstart.py FILE`` fits a correlator along ``t`` from any file xcorrfit reads.
"""

import argparse

import xarray as xr

import xcorrfit as xf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="samples of a correlator along t")
    parser.add_argument("--variable", help="the correlator, if the file has several")
    parser.add_argument("--model", default="A*exp(-E*t)")
    parser.add_argument("--where", default="13 <= t <= 22", help="the points to fit")
    parser.add_argument("--output", default="fit.nc", help="where to save the fit")
    parser.add_argument("--figure", metavar="FILE", help="draw the fit (needs matplotlib)")
    arguments = parser.parse_args()

    data = xf.open_dataset(arguments.file) if arguments.file else xf.simulate.correlator(rng=0)
    if arguments.variable:
        data = data[arguments.variable]

    fit = data.mc.fit(arguments.model, where=arguments.where)
    print(fit.mc.report())
    fit.to_netcdf(arguments.output)

    # The saved parameters are observables again, still correlated with the data.
    params = xr.load_dataset(arguments.output).mc.params
    print(f"\nSaved to {arguments.output}, which holds:\n{params.data_vars}")
    if arguments.figure:
        import matplotlib.pyplot as plt

        fit.mc.plot()
        plt.savefig(arguments.figure, dpi=150)


if __name__ == "__main__":
    main()

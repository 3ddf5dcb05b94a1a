"""The paper's Figures 1 and 2: Monge–Ampère on the disk, by its own algorithm."""

from catalogue.exact_solutions import disk_monge_ampere
from common import RESULTS, arguments, say

import lsgr_fd as lsgr


def main(h, output):
    tables = {}
    for figure, R in ((1, 2**0.5), (2, 2)):
        problem, exact = disk_monge_ampere(R)
        for degree in (1, 2):
            tables[figure, degree] = table = lsgr.convergence_study(
                problem,
                [lsgr.disk_mesh(size, degree) for size in h],
                exact=exact,
                degree=degree,
                functional=lsgr.Functional.paper(),
                solver_parameters=lsgr.configs.paper(),
            )
            say(f"R = {R:.3g}, degree {degree}\n{table}\n")
            table.save(output / f"figure{figure}_p{degree}.csv")
    return tables


if __name__ == "__main__":
    main(**arguments(__doc__, h=[0.2, 0.1, 0.05, 0.025], output=RESULTS))

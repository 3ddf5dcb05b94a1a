"""Solve the catalogue's models with regimes, jumps and actions.

Prints a Markdown table. Errors are the largest over the model's points, as a part of
the range of u there, or of the price.
"""

import time

from catalogue import regime_models
from common import arguments, say


def main(models):
    say(
        "| model | scheme | error | `max_error` | steps | seconds |\n"
        + "|---" * 6
        + "|"
    )
    for name in models:
        model, start = getattr(regime_models, name)(), time.perf_counter()
        solution = model.solve()
        error, estimate = (
            model.error(solution) / model.size,
            solution.max_error / model.size,
        )
        say(
            f"| `{name}` | {solution.method} | {error:.1e} | {estimate:.1e} | "
            f"{solution.iterations} | {time.perf_counter() - start:.1f} |"
        )


if __name__ == "__main__":
    main(
        **arguments(__doc__, models=[model.__name__ for model in regime_models.MODELS])
    )

"""Every distance, regularizer and optimizer, with nothing set but its name, on a brain slice under a sinusoid."""

from benchmarks.reproduce.harness import Targets, arguments, load, print_table, register, save_pictures, sinusoid_case
from regcli.distances import DISTANCE_NAMES
from regcli.regularizers import REGULARIZER_NAMES

OPTIMIZERS = ("lbfgs", "gauss-newton")
WITHIN_PX = 0.6


def main() -> None:
    out, targets = arguments(__doc__).out, Targets()
    case = sinusoid_case(out / "sinusoid")
    rows, pictures = [], [{"fixed": load(case.fixed), "moving": load(case.moving)}]
    for key, names in (("distance", DISTANCE_NAMES), ("regularizer", REGULARIZER_NAMES)):
        pictures.append({})
        for name in names:
            row: list[object] = [f"`{key}: {name}`"]
            for optimizer in OPTIMIZERS:
                stage = {"method": "nonparametric", key: name, "optimizer": optimizer}
                result = register(case, out / "sinusoid" / f"{name}-{optimizer}", [stage])
                scores = result.scores()
                row.append(error := scores["endpoint_error_mm"])
                targets.require(error < WITHIN_PX, f"{name} with {optimizer} comes within {WITHIN_PX} px")
                targets.require(scores["folded_cells"] == 0, f"{name} with {optimizer} has no fold")
                pictures[-1].setdefault(name, result)
            rows.append(row)
    print_table("Sinusoid of 2.5 px: mean error inside the brain, px", ["Setting", *OPTIMIZERS], rows)
    save_pictures(out / "toolbox.png", pictures)
    targets.finish()


if __name__ == "__main__":
    main()

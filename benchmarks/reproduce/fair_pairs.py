"""The FAIR toolbox's hands, T1/T2 head and PET/CT pairs. The hands' landmarks only score; no fit sees them."""

import numpy as np

from benchmarks.reproduce.harness import Targets, arguments, fair_case, load, print_table, register, save_pictures
from regcli.core.image import Image

PRESETS = {
    "hands": ("affine", "default", "elastic", "ngf", "nghf"),
    "MRIhead": ("affine", "default", "ngf", "nghf"),
    "PETCT": ("affine", "default", "ngf", "nghf"),
}


def checkerboard(a: Image, b: Image) -> Image:
    tiles = (np.indices(a.grid.shape) * 8 // max(a.grid.shape)).sum(axis=0) % 2
    return Image(np.where(tiles, a.data / a.data.max(), b.data / b.data.max()), a.grid)


def main() -> None:
    parsed, targets, rows = arguments(__doc__), Targets(), []
    if parsed.inputs is None:
        print("FAIR's pairs are skipped: they need --inputs.")
        return
    for name, presets in PRESETS.items():
        case = fair_case(parsed.inputs, name)
        fixed, moving, pictures = load(case.fixed), load(case.moving), []
        for preset in presets:
            result = register(case, parsed.out / name / preset, preset)
            quality, error = result.record["quality"], None
            targets.require(quality["folded_cells"] == 0, f"{preset} on {name} has no fold")
            if name == "hands":
                points = [case.fixed.with_name(f"hands_{side}_landmarks.csv") for side in "RT"]
                scores = result.scores("--fixed-points", points[0], "--moving-points", points[1])
                before, error = (scores[key] / fixed.grid.finest_spacing for key in ("tre_before_mm", "tre_mm"))
                if preset == "affine":
                    rows.append([name, "before", before, None, None, None])
                    affine_error = error
                else:
                    targets.require(error < affine_error, f"{preset} meets the landmarks better than affine does")
            rows.append(
                [name, preset, error, quality["jacobian_min"], quality["jacobian_max"], quality["folded_cells"]]
            )
            panels = {"fixed": fixed, "moving": moving, f"warped by {preset}": result.warped}
            pictures.append(panels | {"checkerboard": checkerboard(fixed, result.warped), "grid": result})
        save_pictures(parsed.out / f"{name}.png", pictures)
    columns = ["Pair", "Preset", "Landmark error, px", "Least Jacobian", "Largest Jacobian", "Folded cells"]
    print_table("FAIR's pairs", columns, rows)
    targets.finish()


if __name__ == "__main__":
    main()

# Two ways to keep a study's registrations up to date. Copy this file, and change the paths.
#
#   make            every row of the manifest, through `reg batch`
#   make -j4 pairs  every scan to one template, through a rule per result

REG ?= reg
MANIFEST ?= manifest.csv
TEMPLATE ?= ../sample_data/slice_fixed.nii.gz
SCANS ?= ../sample_data
NAMES ?= slice_moving

.PHONY: batch pairs
.DELETE_ON_ERROR:

# Make cannot see the files that the manifest names, so reg is asked every time, and redoes only what changed.
batch:
	$(REG) batch $(MANIFEST) -o results --strict $(FLAGS)

pairs: $(NAMES:%=pairs/%/result.json)

# result.json is written last. With one thread each, the jobs of `make -j` share the cores.
pairs/%/result.json: $(TEMPLATE) $(SCANS)/%.nii.gz
	$(REG) run $^ -o $(@D) --threads 1 --strict $(FLAGS)

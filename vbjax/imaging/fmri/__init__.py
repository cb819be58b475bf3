"""The GLM of fMRI, from images and events to maps and a report.

Start at `first_level.fit_fmri`, which takes one subject through these steps:

- `experiment` makes each run's `design`. It leaves it to `pairing` and `all_runs` to tell which
  file is for which run, and gets the columns from `regressors` and `censoring`.
- `contrasts` finds the runs that can estimate each contrast. `weights` names bare numbers.
- `preparation` masks, smooths and scales the images, and `vbjax.fit_glm` fits each run.
- `inference` combines the runs, and `cross_validation` gives the evidence of the conditions.
- `analysis` holds all that was found, and `report` and `contrast_report` show it.

`second_level.fit_group` tests a contrast over the results of several subjects.
"""

"""Simulate the bundled data set `pupils`. From the repository's root: python tests/families/twolevel/make_pupils.py"""

import numpy as np
import pandas as pd

random = np.random.default_rng(2)
SCHOOLS = 120
school = np.repeat(np.arange(SCHOOLS), random.choice([5, 8, 10, 16], SCHOOLS))
n, loadings = len(school), np.array([1.0, 0.8, 0.7, 0.9])

funding, school_ses = random.normal(2, 1, SCHOOLS), random.normal(0, 0.6, SCHOOLS)
private = np.arange(SCHOOLS) % 2
climate = 0.3 * funding + 0.8 * school_ses + random.normal(0, 0.6, SCHOOLS)
between = 3 + np.outer(climate, loadings) + random.normal(0, 0.4, (SCHOOLS, 4))

ses = random.normal(0, 1, n)
ability = 0.4 * ses + random.normal(0, 0.9, n)
# The residuals have heavier tails than normal ones, so that robust standard errors differ from the usual ones.
within = np.outer(ability, loadings) + 0.7 * random.standard_t(8, (n, 4))

table = pd.DataFrame(within + between[school], columns=["y1", "y2", "y3", "y4"])
table = table.assign(ses=ses + school_ses[school], funding=funding[school]).round(2)
table.insert(0, "school", school + 1)
table.insert(1, "sector", np.array(["public", "private"])[private[school]])
table.to_csv("jaxsem/datasets/pupils.csv", index=False)

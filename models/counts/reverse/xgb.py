"""`reverse-xgb`: the reverse-time hazard by boosted trees."""

from functools import partial

from runoff.models.counts.reverse import search
from runoff.models.counts.reverse.learners import trees
from runoff.models.counts.reverse.model import fit_with

fit = partial(fit_with, trees.learn)
tuning = partial(search.tune_settings, "xgb")

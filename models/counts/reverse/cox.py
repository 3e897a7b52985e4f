"""`reverse-cox`: the reverse-time hazard by a Cox model with penalised splines."""

from functools import partial

from runoff.models.counts.reverse import search
from runoff.models.counts.reverse.learners import splines
from runoff.models.counts.reverse.model import fit_with

fit = partial(fit_with, splines.learn)
tuning = search.tune_cox

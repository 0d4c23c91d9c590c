"""The ready-made models by name, kept apart so that `--help` can list them without PyMC."""

MODELS = {
    "yule": "A constant speciation rate and no extinction.",
    "constant": "Constant speciation and extinction rates.",
    "exponential": "Speciation changes exponentially with age; extinction is constant.",
    "shifts": "Speciation shifts abruptly at unknown ages; extinction is constant.",
    "covariate": "Speciation depends exponentially on a covariate; extinction is constant.",
    "horseshoe": "Both rates are mostly level, but may jump between any two epochs.",
    "random-walk": "Both rates drift from epoch to epoch.",
    "rate-shifts": "Both rates shift an unknown number of times, at unknown ages.",
    "mass-extinctions": "An unknown number of mass extinctions, at unknown ages.",
}

# What the rates do between the mass extinctions of that model, and the model that does the same.
BACKGROUNDS = {"constant": "constant", "shifts": "rate-shifts", "horseshoe": "horseshoe"}

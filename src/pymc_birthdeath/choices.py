"""The ready-made models by name, kept apart so that `--help` can list them without PyMC."""

MODELS = {
    "yule": "A constant speciation rate and no extinction.",
    "constant": "Constant speciation and extinction rates.",
    "exponential": "Speciation changes exponentially with age; extinction is constant.",
    "shifts": "Speciation shifts abruptly at unknown ages; extinction is constant.",
    "covariate": "Speciation depends exponentially on a covariate; extinction is constant.",
}

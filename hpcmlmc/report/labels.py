"""The plain words for every detail that a method or a model adds to a result.

A new detail or column needs an entry in `LABELS`. Without one it is shown under its JSON key.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from hpcmlmc import _format as fmt


@dataclass(frozen=True)
class LineLabel:
    """How a detail with a single value is shown, as a label and a phrase."""

    label: str
    wording: str = "{}"  # the value takes the place of the braces
    phrases: Mapping[str, str] = field(default_factory=dict)  # for values that are themselves keywords
    digits: Callable[[float], str] | None = None  # by default a number has four digits, and a count has all
    is_in_summary: bool = True  # what only a specialist needs is left to the report


@dataclass(frozen=True)
class TableLabel:
    """How a detail that is a list of rows is shown, as a table with a note under it."""

    title: str
    columns: Mapping[str, str]
    note: str = ""
    has_named_columns: bool = False  # further columns are named after inputs or constants, and keep those names
    is_in_summary: bool = True


@dataclass(frozen=True)
class NoLabel:
    """A detail that is not shown under its own key, with the reason."""

    reason: str


Label = LineLabel | TableLabel | NoLabel

_ONE_SIDED = "{}, one-sided with 95% confidence"
_BETA = "Reliability index β"

OF_THE_ANSWER = frozenset(
    {"lower_bound", "upper_bound", "knockdown", "governing", "references"}
    | {"weibull_shape", "weibull_scale", "design_variables", "conditions", "runs", "size_effect", "cdf", "indices"}
    | {"parts", "envelope", "nominal_modes"}
)
"""The details that belong to the answer, and so come before the numerics."""

LABELS: dict[str, Label] = {
    # The multilevel methods and importance sampling
    "error_ratio": LineLabel("Mesh error", "taken to fall {} times per level", digits="{:.3g}".format),
    "form": LineLabel(
        "Corrections",
        phrases={
            "all-levels": "each level's correction has its own samples",
            "two-level": "one set of samples corrects the coarsest level to the finest",
            "one-term": "none: the finest level's probability is estimated directly",
        },
        is_in_summary=False,
    ),
    "screening": LineLabel(
        "Screening by bounds", phrases={"on": "on: proven bounds replaced solves where they could"}, is_in_summary=False
    ),
    "reduced_model": LineLabel("Reduced model", phrases={"on": "on: full solves have checked and corrected it"}),
    "reduced_model_level": LineLabel("Its mesh", "level {}", is_in_summary=False),
    "reduced_model_builds": LineLabel("Times that it was built", is_in_summary=False),
    "reduced_model_samples": LineLabel("Its samples", is_in_summary=False),
    "reduced_model_error": LineLabel("Its part of the error", digits=fmt.error),
    "method_choice": LineLabel("Choice of method"),
    "surrogate_error": LineLabel("Surrogate error", digits=fmt.error),
    "sampling_error": LineLabel("Sampling error", digits=fmt.error, is_in_summary=False),
    "checking_solves": LineLabel("Checking solves"),
    "check_factor": LineLabel(
        "Check factor", "{} times the error that the surrogate gave itself", digits="{:.2f}".format
    ),
    "kept_solves_used": LineLabel("Kept solves that it started from"),
    "earlier_runs_used": LineLabel("Earlier runs that it started from"),
    "earlier_runs_left_out": LineLabel(
        "Earlier runs left out", "{}, for an empty cell, an impossible input or their level"
    ),
    "mesh_error": LineLabel("The mesh's part of it", digits=fmt.error),
    "extrapolation": LineLabel(
        "Extrapolation",
        "the output changes by {} more from the finest level to the meshes' limit",
        digits="{:+.3%}".format,
    ),
    "stretched_samples": TableLabel(
        "Check for modes that the reduced model or its mesh lacks",
        {"level": "Level", "samples": "Samples checked"},
        "These samples were drawn far out in all directions, and solved in full. None showed a new mode.",
        is_in_summary=False,
    ),
    "carried_samples": TableLabel(
        "Check for failures that only a finer mesh shows",
        {
            "level": "Level",
            "samples": "Samples checked",
            "refuting": "Moved more than expected",
            "unseen_share": "Share that could be missed",
        },
        "These samples were carried to finer levels even if they seemed settled. "
        "A way to fail that affects a smaller share of all samples than the last column could have been missed.",
        is_in_summary=False,
    ),
    "effective_sample_size": LineLabel(
        "Effective sample size", "{} equally weighted, independent samples", digits=fmt.error, is_in_summary=False
    ),
    "fit_level": LineLabel("Failure region", "learnt on level {}", is_in_summary=False),
    "bounds": NoLabel("a warning gives this range"),
    "lower_bound": LineLabel("Lower bound", _ONE_SIDED),
    "upper_bound": LineLabel("Upper bound", _ONE_SIDED),
    "cdf": NoLabel("it is shown as the table of the distribution"),
    "weibull": LineLabel("Weibull fit"),
    "weibull_shape": LineLabel("Weibull modulus"),
    "weibull_scale": LineLabel("Weibull scale"),
    # FORM
    "beta": LineLabel("Distance to failure", "β = {}, at the likeliest failure"),
    "system_beta": LineLabel("Equivalent index", "{}, the β that gives the estimated probability", is_in_summary=False),
    "estimate_from": LineLabel(
        "Answer taken from",
        phrases={
            "FORM": "the first-order approximation (FORM)",
            "SORM": "the second-order approximation (SORM)",
            "importance sampling": "the check by sampling",
        },
    ),
    "form_probability": LineLabel("First order (FORM)", "a probability of {}"),
    "sorm_probability": LineLabel("Second order (SORM)", "a probability of {}"),
    "check": LineLabel("Check by sampling"),
    "check_probability": LineLabel("Check by sampling", "a probability of {}"),
    "check_std_error": LineLabel("Sampling error of the check", digits=fmt.error, is_in_summary=False),
    "check_samples": LineLabel("Samples in the check", is_in_summary=False),
    "level": LineLabel("Design points found on", "level {}"),
    "level_factor": LineLabel("Mesh correction", "that level's probability is multiplied by {}"),
    "step": LineLabel("Finite difference step", "{} standard deviations", digits=fmt.error, is_in_summary=False),
    "failed_trial_points": LineLabel("Unsolved trial points", "{}, which the search passed over", is_in_summary=False),
    "governing": LineLabel("Likeliest to fail"),
    "parts_from": LineLabel("Each part's figures are from"),
    "design_point": NoLabel("the table of the main inputs has it"),
    "sensitivities": NoLabel("the table of the main inputs has them"),
    "design_points": TableLabel(
        "Ways to fail (design points)",
        {
            "part": "Part",
            "mode": "Mode",
            "beta": _BETA,
            "form_probability": "First-order probability",
            "sorm_probability": "Second-order probability",
        },
    ),
    "main_inputs": TableLabel(
        "Main inputs",
        {"input": "Input", "median": "Median", "design_point": "At the likeliest failure", "alpha": "Influence α"},
        "α lies between −1 and 1. It is positive if a larger value leads to failure.",
    ),
    "parts": TableLabel(
        "Each part on its own", {"part": "Part", "mode": "Likeliest mode", "beta": _BETA, "probability": "Probability"}
    ),
    "envelope": TableLabel(
        "Envelope of loads",
        {"governing": "Likeliest to fail"},
        "Each row has loads that just reach the target β, and then those that fail with every input at its median.",
        has_named_columns=True,
        is_in_summary=False,
    ),
    # Subset simulation
    "stages": TableLabel(
        "Stages on the way to failure",
        {"stage": "Stage", "threshold": "Threshold of the output", "probability": "Probability of passing it"},
    ),
    "guides": LineLabel("Stages with a widened search", "{}, to reach further ways to fail", is_in_summary=False),
    # Separable Monte Carlo
    "responses": LineLabel("Responses (costly)", "{} samples"),
    "capacities": LineLabel("Capacities (cheap)", "{} samples"),
    "response_error": LineLabel("Error from the responses", digits=fmt.error),
    "capacity_error": LineLabel("Error from the capacities", digits=fmt.error),
    "bootstrap_error": LineLabel("Error by bootstrap", "{}, a second estimate of the sampling error", digits=fmt.error),
    "discretisation_bias": LineLabel("Mesh error"),
    # Control variates
    "mean": LineLabel("Mean of the output"),
    "mean_error": LineLabel("Sampling error of the mean", digits=fmt.error),
    "variance": LineLabel("Variance of the output"),
    "variance_error": LineLabel("Sampling error of the variance", digits=fmt.error),
    "correlation": LineLabel("Best control", "has a correlation of {} with the target", is_in_summary=False),
    "equivalent_analyses": LineLabel("Cost of all solves", "that of {} solves of the target", digits=fmt.error),
    "gain": LineLabel("Gain", "plain Monte Carlo would cost {} times as much", digits=fmt.error, is_in_summary=False),
    "controls": TableLabel(
        "Cheaper analyses (controls)",
        {
            "control": "Level",
            "used": "Used",
            "correlation": "Correlation with the target",
            "times_cheaper": "Times cheaper",
            "mean": "Mean output",
            "weight": "Weight",
        },
    ),
    "groups": TableLabel(
        "Sets of samples",
        {"solved_on": "Solved on levels", "samples": "Samples", "error": "Part of the sampling error"},
        is_in_summary=False,
    ),
    # Any probability, and the nominal value
    "reliability_index": NoLabel("it is shown under the answer"),
    "reliability_interval": NoLabel("it is shown with the index"),
    "drivers": NoLabel("they have a table of their own, under the answer"),
    "drivers_from": NoLabel("the note of that table has it"),
    "typical_failure": NoLabel("it is shown with the drivers"),
    "typical_failure_from": NoLabel("the note of that table has it"),
    "nominal_values": NoLabel("they are shown under the answer"),
    "no_nominal_values": NoLabel("it is shown in their place"),
    # Any model
    "fields": NoLabel("each random field has a line of its own"),
    "references": NoLabel("each reference value has a line, under the name that the model gives it"),
    "data_interval": NoLabel("it is shown beside the 95% interval"),
    "data_interval_is_rough": NoLabel("the line of that range says so"),
    # A user's structure
    "mode_at": LineLabel("The mode is largest in"),
    "nominal_modes": TableLabel(
        "Buckling with every input at its mean",
        {"level": "Level", "buckling": "Factor", "strength": "Strength", "mode_at": "The mode is largest in"},
    ),
    "assumptions": NoLabel("the report lists them with the model"),
    # The laminate
    "governing_at_mean": LineLabel("First to fail, at the means"),
    "strength_ratio_at_mean": LineLabel("Strength ratio, at the means", "it fails at {} times the load"),
    "constants": TableLabel(
        "Elastic constants of the ply",
        {"constant": "Constant", "mean": "Mean", "std": "Standard deviation", "cv": "Coefficient of variation"},
    ),
    "covariances": TableLabel(
        "Covariances of the ply's constants", {"covariance": "Constant"}, has_named_columns=True, is_in_summary=False
    ),
    "correlations": TableLabel(
        "Correlations of the ply's constants", {"correlation": "Constant"}, has_named_columns=True, is_in_summary=False
    ),
    # The shells
    "analysis": LineLabel("Analysis and mesh"),
    "perfect_load": LineLabel("Load of the perfect shell", "{} N"),
    "knockdown": LineLabel("Knockdown factor", "{} of the perfect shell's load"),
    "knockdown_error": LineLabel("Error of that factor", digits=fmt.error),
    "stability_point": LineLabel("Stability is lost at", "a {}"),
    "displacement": LineLabel("Displacement there", "{} mm"),
    "factorisations": LineLabel("Matrix factorisations"),
    "warning": LineLabel("Warning"),
    "curve": NoLabel("the path of displacement and load is only for --json"),
    # The concrete beam
    "deflection_at_peak": LineLabel("Deflection at the peak load", "{} mm"),
    "kinetic_share": LineLabel(
        "Kinetic energy there", "{} of the work done", digits=lambda share: f"{fmt.error(100 * share)}%"
    ),
    "bonds": LineLabel("Bonds between nodes"),
    "steps": LineLabel("Time steps"),
    "nominal": NoLabel("a sweep makes its table of the size effect from it"),
    # Sobol indices
    "leading_input": NoLabel("the headline names it, with any that are too close to it to rank"),
    "indices": TableLabel(
        "Sobol indices",
        {
            "input": "Input",
            "first": "First-order",
            "first_error": "Its error",
            "total": "Total",
            "total_error": "Its error",
        },
        "The first-order index is the share of the output's variance that an input causes alone. The total index adds "
        "what it causes together with others. A 95% interval is about two errors each way.",
    ),
    # Several quantities
    "conditions": TableLabel(
        "Conditions",
        {
            "condition": "Condition",
            "share": "Share of failures",
            "share_error": "Its error",
            "share_bias": "Its bias",
            "probability": "Own probability",
            "probability_error": "Its sampling error",
        },
        "A share is the part of all failures in which the condition holds. Several may hold in the same failure.",
    ),
    "results": NoLabel("each is shown as a result of its own"),
    # A design
    "design": NoLabel("the table of the variables has it"),
    "meets_target": NoLabel("the headline says so"),
    "design_outcome": NoLabel("the headline says so"),
    "design_targets": NoLabel("they are shown under the answer"),
    "design_goal": LineLabel("The design is to"),
    "objective": NoLabel("it is shown under the answer, with what it is"),
    "design_variables": NoLabel("they are shown as the table of the design"),
    "design_trials": TableLabel(
        "Independent runs at proposed designs",
        {
            "trial": "Trial",
            "quantity": "Quantity",
            "objective": "Objective",
            "probability": "Probability",
            "upper_limit": "Upper limit",
            "target": "Target",
            "outcome": "Outcome",
        },
        "The upper limit is that of the 95% interval, widened with each trial so that trying again gains nothing.",
    ),
    "design_trial": LineLabel("The answer is that of", "trial {}", is_in_summary=False),
    "design_seed": LineLabel("That trial's seed", digits="{:d}".format, is_in_summary=False),
    "design_solves": LineLabel("Solves for the whole design"),
    # A sweep
    "sweep": NoLabel("the headline names the key"),
    "runs": NoLabel("they are shown as the table of the runs"),
    "size_effect": TableLabel(
        "Size effect",
        {
            "size": "Size (mm)",
            "nominal_strength": "Nominal strength (MPa)",
            "low": "95% interval from",
            "high": "to",
            "deterministic": "Without scatter",
            "converged": "Converged",
        },
    ),
}

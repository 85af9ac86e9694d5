"""Every threshold and budget by which the portfolio decides what to run, and for how long."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    """The portfolio's options.

    A model's size is its number of terms. Work is counted as in support/clock.py, where one unit
    is about a second. Under a time limit the shares apply in place of the budgets of work, except
    for the trial's.
    """

    small_terms: int = 200
    """Up to this size, a model starts with the cutting-plane loop and not with the dual method."""
    small_dense_terms: int = 10_000
    """The same for a model whose rows share most of their `y`, which aggregated cuts suit."""
    lifted_terms: int = 3_000
    """Up to this size, the simplex method is faster than the dual method at the RLT bound."""
    huge_terms: int = 200_000
    """Past this size, HiGHS takes gigabytes and does not get far."""

    trial_work: float = 2.0
    """For the cutting-plane loop to show that it keeps up with the RLT bound."""
    trial_share: float = 0.25
    """The trial also ends after this share of a time limit."""
    keeps_up: float = 0.02
    """The loop goes on after its trial if its bound is within this share of the best."""
    loop_work: float = 20.0
    """For the loop after its trial, at most."""
    loop_work_per_term: float = 0.25
    """The same for each term, so that a tiny model with hard blocks does not take long."""
    lp_work: float = 300.0
    """For a method over LPs on which the bound depends, such as after an unconverged dual."""
    search_work: float = 30.0
    """For a search for a solution."""
    decomposition_work: float = 30.0
    """For the Lagrangian decomposition."""

    first_share: float = 0.6
    """After this share of the time left, a method pauses so that a solution comes first."""
    paused_search_share: float = 1 / 3
    """The share of the time left that the search gets during such a pause."""
    decomposition_share: float = 0.3
    """The share of the time left that the Lagrangian decomposition gets."""
    rescue_share: float = 0.75
    """A dual method that is not converging leaves this share of its time to HiGHS."""

    coarse_tolerance: float = 1e-2
    """The dual method's first tolerance on a huge model, where its last rows take most steps."""
    wide_gap: float = 0.1
    """Beside a gap this wide, the coarse tolerance is enough."""
    tolerance_per_gap: float = 0.1
    """If the user asks for a gap, the dual method's first tolerance is this share of it."""
    closed_gap: float = 2e-4
    """Two bounds this close are the same to the dual method's tolerance, so the search stops."""

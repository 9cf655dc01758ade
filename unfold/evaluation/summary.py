"""The sentences of a report."""

from unfold.evaluation.plots import SOLVER_NAMES, Content
from unfold.evaluation.verdict import NEAR_DB, USELESS_DB, percent
from unfold.problems.targets import as_target


def headline(content: Content) -> str:
    name, network = next(iter(content["networks"].items()))
    if "problems" in content:
        failures = network["worse_than_zero"]
        return (
            f"{name} reaches {network['nmse_db']:.1f} dB, as a mean over {len(content['problems'])} test problems. "
            f"{failures or 'No'} signal{' was' if failures <= 1 else 's were'} worse than zero before the guard."
        )
    reach = f"{network['layers']} layers of {name} reach {network['nmse_db']:.1f} dB"
    if doubt := doubt_of(content):
        excess = content["curves"][name]["objective_gap"][-1]
        return f"{network['layers']} layers of {name} end {percent(excess)} above the least objective. {doubt}"
    matches = {SOLVER_NAMES[solver]: k for solver, k in content["equivalent_iterations"].items() if k}
    fista = network.get("best_fista")
    if matches:
        return f"{reach}, which is worth these iterations: {', '.join(f'{k:,} of {s}' for s, k in matches.items())}."
    if fista and fista["converged"]:
        return (
            f"{reach}. FISTA converges to a worse estimate, {fista['best_db']:.1f} dB, and comes within "
            f"{NEAR_DB} dB of that in {fista['iterations_to_near_best']:,} iterations."
        )
    return f"{reach}. No solver matched that in its {content['budget']:,} iterations, so no speed-up was measured."


def doubt_of(content: Content) -> str | None:
    """Why matching the networks' NMSE would be no speed-up, if so."""
    errors = [network["nmse_db"] for network in content["networks"].values()]
    if content.get("nearly_non_unique"):
        return f"Solutions are nearly non-unique here, so the codes' NMSE of {errors[0]:.1f} dB says little."
    if "solve" in content and min(errors) > USELESS_DB:
        return f"At an NMSE of {errors[0]:.1f} dB, the codes are little better than zero."
    return None


def notes(content: Content) -> list[str]:
    notes = ["NMSE is 10·log₁₀(Σ‖x̂ − x‖² / Σ‖x‖²). The mean is over the set; the others are of each signal's own."]
    if "problems" in content:
        return [
            *notes,
            "“Worth” is the iterations of restarted FISTA that match a network.",
            "For true codes, FISTA has the λ that is best on the test signals themselves.",
        ]
    if as_target(content["target"]).is_solved:
        notes.append("“Worse than zero” counts codes with a higher objective than zero, which then takes their place.")
    else:
        notes.append("“Worse than zero” counts codes with a higher error than the zero code.")
        notes.append(f"At each depth, the solvers have the λ that does best on {content['lam_chosen_on']} data.")
    if "oracle_nmse_db" in content:
        notes.append(f"Least squares on the true support is {content['oracle_nmse_db']:.1f} dB from the truth.")
    return [
        *notes,
        "A product is one with a matrix of the dictionary's size, or one use of the operator or its adjoint.",
        f"Times are for a batch of {content['timing']['signals']} on {content['timing']['threads']} CPU threads, with "
        "each side on its fastest path. ISTA and FISTA have no stopping test.",
    ]

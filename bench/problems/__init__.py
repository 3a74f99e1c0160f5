"""Large smooth problems, and which of them are held out from tuning."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from . import (
    aquifers,
    atoms,
    cameras,
    chains,
    condensates,
    cooling,
    denoising,
    dynamics,
    emissions,
    exams,
    fabrics,
    factors,
    fields,
    forests,
    genes,
    grains,
    inverse,
    lifetimes,
    magnets,
    meshes,
    mixtures,
    motors,
    networks,
    phases,
    planning,
    power,
    proteins,
    ratings,
    regression,
    resonance,
    robots,
    separable,
    sequences,
    shading,
    solids,
    spectra,
    surfaces,
    survival,
    telescopes,
    transport,
    warping,
    waves,
    weather,
)
from .base import Problem


@dataclass(frozen=True)
class Entry:
    """A problem's builder, and the approximate n that it is given at full and at reduced size."""

    builder: Callable[..., Problem]
    size: int
    reduced_size: int
    _: KW_ONLY
    convex: bool
    # Its builder also takes a ``device`` and a ``dtype``.
    portable: bool = False

    def build(self, n: int, device: str = "cpu") -> Problem:
        if self.portable:
            return self.builder(n, device)
        if device != "cpu":
            raise ValueError(f"{self.builder.__name__} is written for the CPU, not for {device!r}")
        return self.builder(n)


_TUNING = {
    "rosenbrock": Entry(separable.rosenbrock_pairs, 10**6, 20_000, convex=False, portable=True),
    "denoising": Entry(denoising.denoising, 10**6, 40_000, convex=True, portable=True),
    "logistic": Entry(regression.sparse_logistic, 10**6, 40_000, convex=True, portable=True),
    "double-well": Entry(fields.double_well, 10**6, 40_000, convex=False, portable=True),
    "stiff-chain": Entry(chains.stiff_chain, 10**6, 20_000, convex=True, portable=True),
    "rough-diffusion": Entry(fields.rough_diffusion, 10**6, 40_000, convex=True, portable=True),
    "graph-embedding": Entry(factors.graph_embedding, 10**6, 40_000, convex=False, portable=True),
    "springs": Entry(chains.springs, 10**6, 20_000, convex=True),
    "deblurring": Entry(inverse.deblurring, 700**2, 128**2, convex=True),
    "factorisation": Entry(factors.factorisation, 400_000, 20_000, convex=False),
    "smoother": Entry(dynamics.smoother, 100_000, 15_000, convex=True),
    "tomography": Entry(inverse.tomography, 192**2, 100**2, convex=True),
    "minimal-surface": Entry(surfaces.minimal_surface, 240**2, 100**2, convex=True),
    "obstacle": Entry(surfaces.obstacle, 160**2, 100**2, convex=True),
    "softmax": Entry(regression.softmax, 5000, 1500, convex=True),
    "kernel-classifier": Entry(regression.kernel_classifier, 2500, 1000, convex=True),
    "poisson": Entry(regression.poisson, 150, 120, convex=True),
    "log-denoising": Entry(denoising.log_denoising, 400**2, 128**2, convex=False),
    "fields-of-experts": Entry(denoising.fields_of_experts, 256**2, 100**2, convex=False),
    "phase-retrieval": Entry(phases.phase_retrieval, 400**2, 100**2, convex=False),
    "registration": Entry(warping.registration, 2 * 300**2, 2 * 72**2, convex=False),
    "gravity": Entry(inverse.gravity, 24**3, 14**3, convex=False),
    "combustion": Entry(fields.combustion, 70**3, 30**3, convex=False),
    "journal-bearing": Entry(fields.journal_bearing, 180**2, 100**2, convex=True),
    "ginzburg-landau": Entry(fields.ginzburg_landau, 2 * 110**2, 2 * 50**2, convex=False),
    "p-laplacian": Entry(meshes.p_laplacian, 30_000, 10_000, convex=True),
    "optimal-control": Entry(dynamics.optimal_control, 40 * 50**2, 40 * 16**2, convex=False),
    "nmf": Entry(factors.nmf, 30_000, 10_000, convex=False),
    "neural-network": Entry(networks.neural_network, 22_500, 2400, convex=False),
    "morse-alloy": Entry(atoms.morse_alloy, 36_000, 10_000, convex=False),
    "sequence-tagging": Entry(sequences.sequence_tagging, 50_000, 12_000, convex=True),
    "hawkes": Entry(sequences.hawkes, 12_000, 2500, convex=True),
    "colour-transfer": Entry(transport.colour_transfer, 1600, 550, convex=True),
    "parallel-mri": Entry(resonance.parallel_mri, 2 * 96**2, 2 * 24**2, convex=True),
    "radiotherapy": Entry(planning.radiotherapy, 7 * 17**2, 7 * 10**2, convex=True),
    "gaussian-mixture": Entry(mixtures.gaussian_mixture, 45 * 12, 45 * 4, convex=False),
    "bundle-adjustment": Entry(cameras.bundle_adjustment, 1800, 300, convex=False),
    "waveform-inversion": Entry(waves.waveform_inversion, 32**2, 12**2, convex=False),
    "hyperelasticity": Entry(solids.hyperelasticity, 6 * 10**3, 6 * 5**3, convex=False),
    "micromagnetics": Entry(magnets.micromagnetics, 4 * 90**2, 4 * 40**2, convex=False),
}
# Rules were compared on these too, but `make counts` and the study of rules leave them out.
_VALIDATION = {
    "cox-survival": Entry(survival.cox_survival, 25_000, 4000, convex=True),
    "protein-contacts": Entry(proteins.protein_contacts, 70_000, 12_000, convex=True),
    "spectral-unmixing": Entry(spectra.spectral_unmixing, 8 * 72**2, 8 * 26**2, convex=True),
    "heat-spreader": Entry(cooling.heat_spreader, 100**2, 40**2, convex=True),
    "item-response": Entry(exams.item_response, 10_000, 2000, convex=False),
    "data-assimilation": Entry(weather.data_assimilation, 40_000, 4000, convex=False),
    "condensate": Entry(condensates.condensate, 72**3, 36**3, convex=False),
    "fluorescence-lifetime": Entry(
        lifetimes.fluorescence_lifetime, 4 * 72**2, 4 * 24**2, convex=False
    ),
    "power-grid": Entry(power.power_grid, 40_000, 5000, convex=False),
    "awning": Entry(fabrics.awning, 3 * 80**2, 3 * 36**2, convex=False),
}
# These were written last, with no run of trgpu, and nothing has been tuned on them.
_HELD_OUT = {
    "chess-ratings": Entry(ratings.chess_ratings, 100_000, 10_000, convex=True),
    "tree-density": Entry(forests.tree_density, 600**2, 160**2, convex=True),
    "radio-interferometry": Entry(telescopes.radio_interferometry, 640**2, 160**2, convex=True),
    "methane-sources": Entry(emissions.methane_sources, 200**2, 72**2, convex=True),
    "reluctance-motor": Entry(motors.reluctance_motor, 170**2, 60**2, convex=True),
    "gene-expression": Entry(genes.gene_expression, 16_000, 3000, convex=False),
    "shape-from-shading": Entry(shading.shape_from_shading, 400**2, 128**2, convex=False),
    "pumping-tests": Entry(aquifers.pumping_tests, 180**2, 40**2, convex=False),
    "pose-graph": Entry(robots.pose_graph, 12_000, 1500, convex=False),
    "jammed-spheres": Entry(grains.jammed_spheres, 12_000, 1500, convex=False),
}
PROBLEMS = _TUNING | _VALIDATION | _HELD_OUT
TUNING = tuple(_TUNING)
VALIDATION = tuple(_VALIDATION)
HELD_OUT = tuple(_HELD_OUT)


def build(name: str, *, reduced: bool = False, device: str = "cpu") -> Problem:
    entry = PROBLEMS[name]
    return entry.build(entry.reduced_size if reduced else entry.size, device)


__all__ = ["HELD_OUT", "PROBLEMS", "TUNING", "VALIDATION", "Entry", "Problem", "build"]

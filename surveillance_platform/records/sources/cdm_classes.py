"""The ancestors in a CDM's vocabulary that may serve as an exposure's class."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import polars as pl

from surveillance_platform.records.sources.catalogue import ANCESTORS
from surveillance_platform.records.sources.cdm_rows import Concept, Vocabulary

_MOST_LEVELS = 2  # from a product to its ingredient; ancestors further up are too broad


def _is_chemical_subgroup(concept: Concept) -> bool:
    """ATC's fourth level has codes like M01AH."""
    return concept.vocabulary == "ATC" and len(concept.own_code) == 5


def possible_classes(concepts: Mapping[str, Collection[str]], vocabulary: Vocabulary) -> pl.DataFrame:
    """For exposures with these `concepts`: their ATC chemical subgroups, or else their near ancestors."""
    above, known = vocabulary.ancestry({each for own in concepts.values() for each in own})
    rows = []
    for exposure, own in concepts.items():
        lines, distances = [above[each] for each in own if each in above], defaultdict(list)
        for ancestor, levels in (step for line in lines for step in line.items()):
            distances[ancestor].append(levels)
        common = {
            each: max(levels)
            for each, levels in distances.items()
            if len(levels) == len(lines) and each in known
        }
        subgroups = {each for each in common if _is_chemical_subgroup(known[each])}
        # A group of combinations holds every one of their ingredients.
        plain = {each for each in subgroups if "combination" not in known[each].name.lower()} or subgroups
        for each in plain or (each for each in common if common[each] <= _MOST_LEVELS):
            code, levels = (known[each].own_code, 0) if plain else (each, common[each])
            rows.append((exposure, f"{known[each].name} ({code})", each, levels, code, len(plain) == 1))
    return pl.DataFrame(rows, ANCESTORS, orient="row")

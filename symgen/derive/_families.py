"""Chooses the transition law. A new family is one file with a `recognise`, and one entry here."""

from symgen.derive import _gaussian, _general, _square_root, _supplied, _transformed
from symgen.derive._law import Law
from symgen.model._record import ModelRecord

# The first that recognises the model is taken.
_FAMILIES = (_supplied, _gaussian, _square_root, _transformed)


def find_law(model: ModelRecord) -> Law:
    laws = (family.recognise(model) for family in _FAMILIES)
    return next((law for law in laws if law is not None), None) or _general.recognise(model)

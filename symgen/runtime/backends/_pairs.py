"""Every array step, beside the loop that Numba compiles in its place."""

from collections.abc import Callable
from typing import NamedTuple

from symgen.runtime.backends._bessel_loop import scaled_bessel_loop
from symgen.runtime.backends._callback import compressed_loop
from symgen.runtime.backends._input_loop import sampled_loop
from symgen.runtime.backends._linear_loops import (
    affine_loop,
    as_scalars_loop,
    combine_into_loop,
    copy_into_loop,
    dot_product,
    factor_unit_minus_loop,
    largest_loop,
    largest_size_loop,
    least_difference_loop,
    matrix_product_loop,
    row_maxima_loop,
    scaled_corner_loop,
    scaled_rows_loop,
    smallest_loop,
    solve_bands_loop,
    solve_factored_loop,
    spliced_loop,
    stacked_products_loop,
)
from symgen.runtime.backends._loops import (
    advance_loop,
    coefficient_table_loop,
    density_sums_loop,
    forcing_term_loop,
    integral_terms_loop,
    lag_moments_loop,
    law_balance_loop,
    move_to_target,
    panel_rule_loop,
    read_column,
    released_loop,
)
from symgen.runtime.backends._mirror_loop import split_series_loop
from symgen.runtime.backends._scalars import (
    scalar_erf,
    scalar_erfc,
    scalar_sin_cos_pi,
    scalar_where,
    vector_exp,
    vector_expm1,
    vector_log,
    vector_log1p,
)
from symgen.runtime.backends._strip_loops import carried_over_loop, exit_rates_loop
from symgen.runtime.backends._tangent_loops import (
    add_leak_change_loop,
    advance_tangents_loop,
    derivative_tables_loop,
    tangent_terms_loop,
)
from symgen.runtime.methods.closed._strip import carried_over, exit_rates
from symgen.runtime.methods.mirror._split import split_series
from symgen.runtime.methods.volterra._arrays import (
    advance,
    coefficient_table,
    density_sums,
    forcing_term,
    integral_terms,
    lag_moments,
    law_balance,
    released,
)
from symgen.runtime.methods.volterra._compression import compressed
from symgen.runtime.methods.volterra._rules import panel_rule
from symgen.runtime.methods.volterra._tangent_arrays import (
    add_leak_change,
    advance_tangents,
    derivative_tables,
    tangent_terms,
)
from symgen.runtime.numerics._bessel import scaled_bessel
from symgen.runtime.numerics._elementary import erf, erfc, exp, expm1, log, log1p, sin_cos_pi, where
from symgen.runtime.numerics._linear_algebra import (
    affine,
    as_scalars,
    combine_into,
    copy_into,
    factor_unit_minus,
    largest,
    largest_size,
    least_difference,
    matrix_product,
    row_maxima,
    scaled_corner,
    scaled_rows,
    smallest,
    solve_bands,
    solve_factored,
    spliced,
    stacked_products,
)
from symgen.runtime.problem.inputs._sampled import sampled


class Pair(NamedTuple):
    array: Callable
    loop: Callable
    reorder: bool = False  # lets sums vectorise
    inline: bool = False
    allocates: bool = True  # a loop that neither allocates nor returns arrays skips reference counts


# A standalone module keeps the rows whose first function it can reach.
LOOP_PAIRS = (
    Pair(exp, vector_exp, inline=True),
    Pair(log, vector_log, inline=True),
    Pair(log1p, vector_log1p, inline=True),
    Pair(expm1, vector_expm1, inline=True),
    Pair(sin_cos_pi, scalar_sin_cos_pi, inline=True),
    Pair(erf, scalar_erf),
    Pair(erfc, scalar_erfc),
    Pair(where, scalar_where, inline=True),
    Pair(matrix_product, matrix_product_loop),
    Pair(stacked_products, stacked_products_loop),
    Pair(affine, affine_loop),
    Pair(scaled_corner, scaled_corner_loop),
    Pair(scaled_rows, scaled_rows_loop),
    Pair(combine_into, combine_into_loop, allocates=False),
    Pair(copy_into, copy_into_loop, allocates=False),
    Pair(spliced, spliced_loop),
    Pair(largest_size, largest_size_loop, allocates=False),
    Pair(smallest, smallest_loop, allocates=False),
    Pair(least_difference, least_difference_loop, allocates=False),
    Pair(largest, largest_loop, allocates=False),
    Pair(row_maxima, row_maxima_loop),
    Pair(as_scalars, as_scalars_loop),
    Pair(solve_bands, solve_bands_loop),
    Pair(factor_unit_minus, factor_unit_minus_loop),
    Pair(solve_factored, solve_factored_loop, reorder=True),
    Pair(panel_rule, panel_rule_loop),
    Pair(coefficient_table, coefficient_table_loop),
    Pair(lag_moments, lag_moments_loop),
    Pair(advance, advance_loop, allocates=False),
    Pair(released, released_loop),
    Pair(forcing_term, forcing_term_loop),
    Pair(integral_terms, integral_terms_loop, reorder=True),
    Pair(density_sums, density_sums_loop),
    Pair(split_series, split_series_loop),
    Pair(compressed, compressed_loop),
    Pair(law_balance, law_balance_loop),
    Pair(derivative_tables, derivative_tables_loop),
    Pair(add_leak_change, add_leak_change_loop, allocates=False),
    Pair(advance_tangents, advance_tangents_loop, allocates=False),
    Pair(tangent_terms, tangent_terms_loop, reorder=True),
    Pair(sampled, sampled_loop),
    Pair(carried_over, carried_over_loop, inline=True),
    Pair(exit_rates, exit_rates_loop, inline=True),
    Pair(scaled_bessel, scaled_bessel_loop, inline=True),
    # These stand for themselves, with options.
    Pair(vector_expm1, vector_expm1, inline=True),
    Pair(dot_product, dot_product, reorder=True, allocates=False),
    Pair(move_to_target, move_to_target, inline=True, allocates=False),
    Pair(read_column, read_column, inline=True, allocates=False),
)

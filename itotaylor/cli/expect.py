"""`itotaylor expect`."""

import math

import click

from itotaylor.cli.options import common_options, whole_numbers
from itotaylor.cli.terminal import note, print_json


@click.command()
@click.argument("indices", nargs=-1, required=True)
@click.option("--stratonovich", is_flag=True, help="The integrals are Stratonovich's.")
@click.option("--product", is_flag=True, help="Give the product itself, as a sum of integrals.")
@click.option("--latex", is_flag=True, help="Print LaTeX.")
@common_options
def expect(
    indices: tuple[str, ...], stratonovich: bool, product: bool, latex: bool, as_json: bool
) -> None:
    """Give the expectation of a product of multiple integrals over the lag tau.

    In a multi-index, 0 is dt, j is the j-th noise, and the last entry is the outermost integral.

    \b
    Examples:
      itotaylor expect 1,0 0,1
      itotaylor expect 1,2 1,2 2,1 2,1
      itotaylor expect 1 1,1 --product
    """
    import sympy

    from itotaylor.algebra.integrals import ItoIntegral, StratonovichIntegral, expectation

    kind = StratonovichIntegral if stratonovich else ItoIntegral
    entries = [whole_numbers(index, "A multi-index") for index in indices]
    if slips := [index for index in indices if index.isdigit() and len(index) > 1]:
        note(f"Warning: {slips[0]} is one noise. For several, write {','.join(slips[0])}.")
    factors = [kind(index) for index in entries]
    if product:
        reduced = math.prod(factors[1:], start=factors[0] * 1)
        text, tex = str(reduced), reduced.latex()
    else:
        mean = expectation(*factors)
        text, tex = str(mean).replace("**", "^"), sympy.latex(mean)
    if as_json:
        print_json(
            {"indices": entries, "product" if product else "expectation": text, "latex": tex}
        )
    else:
        print(tex if latex else text)

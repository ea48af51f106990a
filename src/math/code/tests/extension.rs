//! The paper's examples over small and extension fields, through the service's prover and decoder.

use super::*;
use crate::math::{code::prover::Flaw, field::Extension};

fn dot<F: Field>(field: &F, a: &[F::Element], b: &[F::Element]) -> F::Element {
    a.iter().zip(b).fold(field.zero(), |sum, (&a, &b)| field.add(sum, field.mul(a, b)))
}

/// The wanted coefficients from a scalar answer at each point, which must come by the transform.
fn decode<F: Field>(field: &F, mut decoder: Decoder<F>, answers: &[F::Element]) -> Vec<F::Element> {
    (0..answers.len()).for_each(|point| _ = decoder.add(point));
    let weights = decoder.weights().unwrap();
    assert_eq!(weights.transform.len(), 3);
    let used = Vec::from_iter(weights.points().iter().map(|&point| answers[point]));
    let transformed =
        Vec::from_iter(used.chunks(3).map(|hypernode| dot(field, &weights.transform, hypernode)));
    weights.blocks.iter().map(|block| dot(field, block, &transformed)).collect()
}

/// The wanted coefficients of a polynomial, from its values on two hypernodes with this cube root.
fn interpolate<F: Field>(
    field: F,
    zeta: F::Element,
    bases: [F::Element; 2],
    (support, coefficients): ([u64; 7], [F::Element; 7]),
    wanted: [u64; 2],
) -> Option<Vec<F::Element>> {
    let points = hypernode_points(&field, zeta, 3, &bases);
    let decoder = Decoder::for_polynomial(field.clone(), &points, 3, &support, &wanted)?;
    let values = points.iter().map(|&x| dot(&field, &coefficients, &support.map(|e| field.pow(x, e))));
    Some(decode(&field, decoder, &Vec::from_iter(values)))
}

#[test]
fn six_values_over_f7_give_two_coefficients_of_seven() {
    let h = ([0, 1, 2, 3, 4, 5, 6], [3, 1, 4, 1, 5, 2, 6]);
    assert_eq!(interpolate(modulus(7), 2, [1, 3], h, [2, 5]), Some(vec![4, 2]));
    assert_eq!(interpolate(modulus(7), 2, [1, 4], h, [2, 5]), None);
}

#[test]
fn a_support_that_no_points_of_f7_resolve_needs_f49() {
    let (support, coefficients) = ([0, 1, 2, 4, 7, 8, 10], [3, 1, 4, 1, 5, 2, 6]);
    for bases in (0..7).flat_map(|a| (0..7).map(move |b| [a, b])) {
        assert_eq!(interpolate(modulus(7), 2, bases, (support, coefficients), [2, 8]), None);
    }
    let f49 = Extension::new(7, &[1, 0, 1]).unwrap();
    for outside_f7 in 7..49 {
        let h = (support, coefficients.map(u64::from));
        assert_eq!(interpolate(f49.clone(), 2, [1, outside_f7], h, [2, 8]), Some(vec![4, 2]));
    }
}

#[test]
fn the_papers_points_over_f169_are_private_and_decode() {
    let field = Extension::new(13, &[2, 12, 1]).unwrap();
    let bases = [(0, 1), (11, 1), (11, 12), (2, 10), (6, 12), (2, 5), (3, 7), (12, 10)];
    let mut points = hypernode_points(&field, 3, 3, &bases.map(|(constant, b)| constant + 13 * b));
    let table = table(Scheme::Mp, cut(2, 3, 2), 3);
    let code = Arc::new(Code::prove(field.clone(), &table, Privacy::full(3), &points, 3, 0).unwrap());

    let mut rng = seeded(7);
    // Six blocks and then three masks, each a single element.
    let [f, g] = [(); 2].map(|()| [(); 9].map(|()| rng.random_range(0..169)));
    let answer = |point| {
        let left = dot(&field, code.generator(Side::Left, point), &f);
        field.mul(left, dot(&field, code.generator(Side::Right, point), &g))
    };
    let product = [(0, 0), (0, 3), (3, 0), (3, 3)].map(|(k, l)| dot(&field, &f[k..k + 3], &g[l..l + 3]));
    assert_eq!(
        decode(&field, Decoder::new(Arc::clone(&code)), &Vec::from_iter((0..24).map(answer))),
        product
    );

    points[23] = points[0];
    assert_eq!(Code::prove(field, &table, Privacy::full(3), &points, 3, 0).unwrap_err(), Flaw::Points);
}

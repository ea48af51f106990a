//! The largest entries of each column, against sorting exact values.

use std::cmp::Reverse;

use super::{random::*, *};

fn assert_top(product: &Matrix, k: usize) {
    let Top { indices, values } = top(product, k, None).unwrap();
    let entries = exact_entries(product);
    let k = k.min(product.rows());
    assert_eq!((values.rows(), values.cols(), values.dtype()), (product.cols(), k, product.dtype()));
    for (col, got) in exact_entries(&values).chunks(k).enumerate() {
        let entry = |&row: &usize| &entries[row * product.cols() + col];
        let mut rows = Vec::from_iter(0..product.rows());
        rows.sort_by_key(|row| Reverse(entry(row)));
        assert_eq!(indices[col], rows[..k]);
        assert!(got.iter().eq(rows[..k].iter().map(entry)));
    }
}

#[test]
fn every_type_gives_its_largest_first_and_the_lower_row_on_a_tie() {
    for_each_seed(300, |rng, seed| {
        let size = if seed % 10 == 0 { (9, 140) } else { (rng.random_range(1..400), rng.random_range(1..4)) };
        let bits = if rng.random() { 2 } else { 64 };
        let product = if seed % 3 == 0 { random_floats(rng, size) } else { random_integers(rng, size, bits) };
        assert_top(&product, [1, 2, 10, 150, usize::MAX][rng.random_range(0..5)]);
    });
}

#[test]
fn zeros_of_both_signs_tie_and_wide_or_ascending_entries_are_ranked() {
    assert_top(&doubles(1, &[-1.0, -0.0, 0.0, -0.0, 0.0]), 3);
    assert_top(&integers(Dtype::Wide, 1, &[5, -(1 << 100), 1 << 90, (1 << 90) + 1, 1 << 64]), 4);
    assert_top(&integers(Dtype::I64, 2, &Vec::from_iter(-500..500)), 7);
}

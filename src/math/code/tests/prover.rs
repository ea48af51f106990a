//! What the prover accepts and refuses.

use super::*;
use crate::math::code::prover::Flaw;

#[test]
fn the_prover_agrees_with_every_minor() {
    let (p, mut rng) = (modulus(2003), seeded(6));
    let gapped = family::ggasp::with_run(family::Sizes::new(cut(3, 1, 1), Privacy::full(3)), 2).table;
    let progression = table(Scheme::Bgk, cut(1, 5, 1), 2);
    for table in [gapped, progression] {
        let mut verdicts = [0, 0];
        for _ in 0..60 {
            let points = rand::seq::index::sample(&mut rng, 2002, 16).into_iter().map(|x| x as u32 + 1);
            let points = Vec::from_iter(points);
            let leaks = subsets(16, table.r.len()).iter().any(|set| {
                let coalition = Vec::from_iter(set.iter().map(|&n| points[n]));
                [&table.r, &table.s].iter().any(|masks| determinant(p, &coalition, masks) == 0)
            });
            assert_eq!(
                Code::prove(p, &table, Privacy::full(table.r.len()), &points, 1, 0).err()
                    == Some(Flaw::Privacy),
                leaks
            );
            verdicts[usize::from(leaks)] += 1;
        }
        assert!(!verdicts.contains(&0));
    }
}

#[test]
fn the_prover_refuses_each_kind_of_flaw() {
    let flaw = |table: &Table, points: &[u32], losses| {
        Code::prove(modulus(13), table, Privacy::full(table.r.len()), points, 1, losses).err()
    };
    let shamir = table(Scheme::Mp, cut(1, 1, 1), 1);
    assert_eq!(flaw(&shamir, &[1, 2, 3], 0), None);
    assert_eq!(flaw(&shamir, &[0, 1, 2], 0), Some(Flaw::Points));
    assert_eq!(flaw(&shamir, &[1, 2, 3, 1], 0), Some(Flaw::Points));
    assert_eq!(flaw(&shamir, &[1, 2], 0), Some(Flaw::Decoding));
    assert_eq!(flaw(&shamir, &[1, 2, 3], 1), Some(Flaw::Decoding));
    assert_eq!(flaw(&Table { r: vec![0], ..shamir.clone() }, &[1, 2, 3], 0), Some(Flaw::Table));
    assert_eq!(flaw(&Table { s: vec![], ..shamir.clone() }, &[1, 2, 3], 0), Some(Flaw::Privacy));
    let repeated = Table { r: vec![1, 1], s: vec![1, 2], ..shamir };
    assert_eq!(flaw(&repeated, &[1, 2, 3, 4, 5], 0), Some(Flaw::Privacy));

    let dft = table(Scheme::Dft, cut(1, 2, 1), 2);
    let sixth_roots = [1, 4, 3, 12, 9, 10];
    assert_eq!(flaw(&dft, &sixth_roots, 0), None);
    assert_eq!(flaw(&dft, &[1, 4, 3, 12, 9, 2], 0), Some(Flaw::Points));
    let even_step = Table {
        partition: cut(1, 1, 1),
        a: vec![0],
        b: vec![0],
        r: vec![1, 3],
        s: vec![1, 2],
        cycle: Some(6),
    };
    assert_eq!(flaw(&even_step, &sixth_roots, 0), Some(Flaw::Privacy));
}

#[test]
fn a_code_past_the_budget_is_passed_over() {
    let plan = planned(Scheme::Ggasp, cut(6, 2, 6), 8, 0);
    let smallest = Draft::all(Scheme::Ggasp, cut(6, 2, 6), Privacy::full(8), 0, true).remove(0);
    assert!(smallest.workers < plan.workers && plan.proof == Proof::Progression);
    assert!(plan.explanation.contains(&format!("{} workers was passed over", smallest.workers)));
    let points = Vec::from_iter(1..=smallest.workers as u32);
    assert_eq!(
        Code::prove(plan.primes[0], &smallest.table, Privacy::full(8), &points, 1, 0).unwrap_err(),
        Flaw::Privacy
    );
}

//! The paper's examples, the places where it is wrong, and values from other papers.

use super::*;
use crate::math::code::{
    family::{Sizes, ggasp, rou},
    prover::Flaw,
    support::survives_transform,
};

fn counted(family: Scheme, partition: Partition, t: usize) -> usize {
    Draft::all(family, partition, Privacy::full(t), 0, true)[0].workers
}

fn transformed_support(partition: Partition, t: usize) -> Vec<u64> {
    table(Scheme::Mp, partition, t).support().iter().filter(|&e| survives_transform(e, partition.m)).collect()
}

/// MP for K = L = 2 and M = 3, with the hypernodes ζ^m·ω^power.
fn example(p: u32, zeta: u32, omega: u32, powers: &[u64], t: usize, losses: usize) -> Result<Code, Flaw> {
    let p = modulus(p);
    let bases: Vec<_> = powers.iter().map(|&power| p.pow(omega, power)).collect();
    Code::prove(
        p,
        &table(Scheme::Mp, cut(2, 3, 2), t),
        Privacy::full(t),
        &hypernode_points(&p, zeta, 3, &bases),
        3,
        losses,
    )
}

fn survived(code: &Code, losses: usize) -> (usize, usize) {
    let sets = subsets(code.workers(), losses);
    (sets.iter().filter(|lost| code.survives(lost)).count(), sets.len())
}

#[test]
fn thresholds_in_the_papers() {
    assert_eq!(transformed_support(cut(2, 3, 2), 3), [2, 5, 8, 11, 14, 17, 20, 26]);
    assert_eq!(planned(Scheme::Auto, cut(2, 3, 2), 3, 0).workers, 24);
    assert_eq!(planned(Scheme::Auto, cut(3, 1, 3), 2, 0).workers, 18);
    assert_eq!(planned(Scheme::Auto, cut(2, 3, 2), 0, 0).workers, 12);

    let sizes = Sizes::new(cut(5, 2, 5), Privacy::full(4));
    assert_eq!([1, 2, 3, 4].map(|r| ggasp::with_run(sizes, r).table.support().len()), [85, 82, 86, 87]);
    let families = [Scheme::Mp, Scheme::Ggasp, Scheme::Bgk];
    assert_eq!(families.map(|family| planned(family, cut(5, 2, 5), 4, 0).workers), [82, 82, 97]);
    let quoted = rou::with_cycle(sizes, 6 * 14).table;
    assert!(quoted.decodes());
    assert_eq!(quoted.support().len(), 84);
}

#[test]
fn without_masks_ggasp_has_the_entangled_polynomial_threshold() {
    for partition in partitions(4) {
        assert_eq!(counted(Scheme::Ggasp, partition, 0), partition.products() + partition.m - 1);
    }
}

#[test]
fn workers_of_each_family() {
    use Scheme::*;
    for ([k, m, l, t], counts, best) in [
        ([1, 4, 1, 1], [8, 9, 6, 9], (Dft, 6)),
        ([2, 1, 2, 2], [11, 11, 11, 11], (Cat, 10)),
        ([2, 2, 2, 1], [14, 15, 13, 16], (Rou, 13)),
        ([2, 3, 2, 3], [24, 28, 24, 24], (GridCat, 23)),
        ([2, 4, 2, 5], [40, 41, 35, 41], (GridCat, 29)),
        ([4, 1, 4, 4], [39, 36, 39, 39], (Cat, 34)),
        ([5, 2, 5, 4], [82, 82, 82, 97], (Cat, 76)),
        ([4, 4, 4, 10], [132, 138, 126, 123], (GridCat, 99)),
    ] {
        let partition = cut(k, m, l);
        assert_eq!([Mp, Ggasp, Rou, Bgk].map(|family| planned(family, partition, t, 0).workers), counts);
        let rows = compare(t, 0, partition);
        let first = rows.iter().find(|row| row.proved && row.scheme != Searched).unwrap();
        assert_eq!((first.scheme, first.workers), (best.0, Some(best.1)));
        assert_eq!(planned(best.0, partition, t, 0).codes().unwrap()[0].workers(), best.1);
        assert!(planned(Best, partition, t, 0).workers <= best.1);
    }
    assert_eq!(counted(Ggasp, cut(4, 4, 4), 10), 133);
}

#[test]
fn erratum_the_closed_forms_miscount() {
    // They give 8 or 9, and 31.
    assert_eq!(transformed_support(cut(3, 2, 2), 1).len(), 10);
    assert_eq!(ggasp::with_run(Sizes::new(cut(2, 2, 2), Privacy::full(6)), 4).table.support().len(), 27);
}

#[test]
fn decoding_below_the_threshold_over_f31() {
    let code = example(31, 5, 15, &[0, 1, 2, 3, 4, 5], 0, 4).unwrap();
    assert_eq!([4, 5, 6].map(|losses| survived(&code, losses)), [(3060, 3060), (90, 8568), (15, 18564)]);
}

#[test]
fn erratum_one_mask_takes_seven_hypernodes_and_not_six() {
    assert_eq!(transformed_support(cut(2, 3, 2), 1).len(), 7);
    let code = example(31, 5, 15, &[0, 1, 2, 3, 4, 5, 6, 7], 1, 2).unwrap();
    assert_eq!(survived(&code, 2), (276, 276));
    let decodes = |set: &Vec<usize>| code.decodes(&Vec::from_iter(set.iter().flat_map(|h| 3 * h..3 * h + 3)));
    assert!(!subsets(8, 6).iter().any(decodes));
    assert!(subsets(8, 7).iter().all(decodes));
}

#[test]
fn erratum_the_points_over_f61_give_no_mds_code() {
    let (p, powers) = (modulus(61), [0, 1, 2, 3, 4, 7, 8, 9, 12, 13]);
    let points = hypernode_points(&p, 47, 3, &powers.map(|power| p.pow(8, power)));
    let code = example(61, 47, 8, &powers, 2, 3).unwrap();
    assert!(!code.survives(&[1, 8, 17, 58].map(|x| points.iter().position(|&point| point == x).unwrap())));
    assert_eq!(survived(&code, 4), (27_405 - 24, 27_405));
    assert_eq!(example(61, 47, 8, &powers, 2, 4).unwrap_err(), Flaw::Decoding);
}

#[test]
fn the_gasp_example_holds_over_f29_and_leaks_over_f31() {
    let gasp = table(Scheme::Ggasp, cut(3, 1, 3), 2);
    let (points, support) = (Vec::from_iter(1..=18), Vec::from_iter(gasp.support().iter()));
    assert_eq!(determinant(modulus(29), &points, &support), 20);
    assert!(Code::prove(modulus(29), &gasp, Privacy::full(2), &points, 1, 0).is_ok());

    let is_singular =
        |pair: &&Vec<usize>| determinant(modulus(31), &[points[pair[0]], points[pair[1]]], &gasp.r) == 0;
    assert_eq!(subsets(18, 2).iter().filter(is_singular).count(), 10);
    assert_eq!(Code::prove(modulus(31), &gasp, Privacy::full(2), &points, 1, 0).unwrap_err(), Flaw::Privacy);
}

#[test]
fn mp_may_lack_full_rank_and_still_decode() {
    let plan = planned(Scheme::Mp, cut(2, 6, 2), 2, 1);
    let code = &plan.codes().unwrap()[0];
    let support = Vec::from_iter(code.table().support().iter());
    // In a residue class with more exponents than there are hypernodes, the columns are dependent.
    let fullest = (0..6).map(|class| support.iter().filter(|&e| e % 6 == class).count()).max().unwrap();
    assert!(fullest > plan.workers.div_ceil(6));
    assert_eq!(survived(code, 1), (plan.workers, plan.workers));
}

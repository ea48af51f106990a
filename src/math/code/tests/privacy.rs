//! What workers see.

use super::*;
use crate::math::code::prover::Flaw;

/// Each view that `coalition` can have of one side, once for each value of that side's masks.
fn views(code: &Arc<Code>, side: Side, entries: [u32; 2], coalition: &[usize]) -> Vec<Vec<u32>> {
    let (p, t) = (code.prime().get(), code.table().r.len() as u32);
    let view = |value: u32| {
        let (rows, cols) = if side == Side::Left { (1, 2) } else { (2, 1) };
        let masked =
            Masked::with_masks(Arc::clone(code), side, Mat::new(entries.to_vec(), rows, cols), |masks| {
                assert_eq!(masks.len(), t as usize);
                masks.iter_mut().zip(0..).for_each(|(mask, digit)| *mask = value / p.pow(digit) % p);
            });
        coalition.iter().flat_map(|&point| value_at(&masked, point)).collect()
    };
    let mut views: Vec<_> = (0..p.pow(t)).map(view).collect();
    views.sort();
    views
}

/// The two sides have independent masks, so each is enumerated alone.
#[test]
fn over_every_mask_t_workers_see_the_same_and_one_more_do_not() {
    use Scheme::*;
    for (family, t, p) in
        [(Mp, 1, 7), (Mp, 2, 11), (Ggasp, 2, 11), (Dft, 2, 7), (Rou, 2, 7), (Bgk, 1, 11), (Dog, 2, 11)]
    {
        let demand = Some(Demand { bits: 30, native: Some(p) });
        let plan = plan(&Request { demand, ..request(family, cut(1, 2, 1), t, 0) }).unwrap();
        let code = &plan.codes().unwrap()[0];
        assert_eq!(code.prime().get(), p, "{family}");
        for side in [Side::Left, Side::Right] {
            let cannot_tell = |coalition: &Vec<usize>| {
                let zero = views(code, side, [0, 0], coalition);
                [[1, 0], [0, 1], [3, 5]].iter().all(|&entries| views(code, side, entries, coalition) == zero)
            };
            assert!(subsets(plan.workers, t).iter().all(cannot_tell), "{family}");
            assert!(!subsets(plan.workers, t + 1).iter().any(cannot_tell), "{family}");
        }
    }
}

#[test]
fn masks_are_fresh_and_cover_the_padding() {
    let code = planned(Scheme::Mp, cut(2, 2, 2), 1, 0).codes().unwrap().remove(0);
    let zeros = Mat::new(vec![0; 9], 3, 3);
    let mut words = Vec::new();
    for _ in 0..2 {
        let masking = Masking::fresh(&code, zeros.clone(), zeros.clone());
        words.extend([Side::Left, Side::Right].iter().flat_map(|&side| share(&masking, 0, side)));
        assert_eq!(Masking::mask_bytes(masking.share_shape(), 1), 32);
        assert_eq!(
            format!("{:?}", masking.right),
            "Masked(Mat(3 × 3) under Code(2,2,2 with T = 1 on 14 workers))"
        );
    }
    words.push(0);
    words.sort_unstable();
    words.dedup();
    assert_eq!(words.len(), 17);
}

#[test]
fn the_prover_agrees_with_every_minor() {
    let (p, mut rng) = (modulus(2003), seeded(6));
    let gapped = family::ggasp::with_run(family::Sizes::new(cut(3, 1, 1), 3), 2).table;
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
            assert_eq!(Code::prove(p, &table, &points, 1, 0).err() == Some(Flaw::Privacy), leaks);
            verdicts[usize::from(leaks)] += 1;
        }
        assert!(!verdicts.contains(&0));
    }
}

#[test]
fn the_prover_refuses_each_kind_of_flaw() {
    let flaw =
        |table: &Table, points: &[u32], losses| Code::prove(modulus(13), table, points, 1, losses).err();
    let shamir = table(Scheme::Mp, cut(1, 1, 1), 1);
    assert_eq!(flaw(&shamir, &[1, 2, 3], 0), None);
    assert_eq!(flaw(&shamir, &[0, 1, 2], 0), Some(Flaw::Points));
    assert_eq!(flaw(&shamir, &[1, 2, 3, 1], 0), Some(Flaw::Points));
    assert_eq!(flaw(&shamir, &[1, 2], 0), Some(Flaw::Decoding));
    assert_eq!(flaw(&shamir, &[1, 2, 3], 1), Some(Flaw::Decoding));
    assert_eq!(flaw(&Table { r: vec![0], ..shamir.clone() }, &[1, 2, 3], 0), Some(Flaw::Table));
    assert_eq!(flaw(&Table { s: vec![], ..shamir.clone() }, &[1, 2, 3], 0), Some(Flaw::Table));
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
    let smallest = Draft::all(Scheme::Ggasp, cut(6, 2, 6), 8, 0, true).remove(0);
    assert!(smallest.workers < plan.workers && plan.proof == Proof::Progression);
    assert!(plan.explanation.contains(&format!("{} workers was passed over", smallest.workers)));
    let points = Vec::from_iter(1..=smallest.workers as u32);
    assert_eq!(Code::prove(plan.primes[0], &smallest.table, &points, 1, 0).unwrap_err(), Flaw::Privacy);
}

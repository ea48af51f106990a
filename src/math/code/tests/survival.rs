//! The chances of decoding after more than S losses.

use super::*;
use crate::math::code::prover::binomial;

fn assert_near(got: f64, want: f64, tolerance: f64) {
    assert!((got - want).abs() <= tolerance, "{got} is not {want}");
}

#[test]
fn the_papers_example_is_counted_exactly() {
    let Survival { losses, per_worker, per_hypernode } =
        planned(Scheme::Mp, cut(2, 3, 2), 0, 4).survival(Some(0.1));
    assert_eq!(losses.len(), 3);
    for (&Loss { losses, chance, lower_bound }, want) in
        losses.iter().zip([(5, 90.0 / 8568.0), (6, 15.0 / 18564.0), (7, 0.0)])
    {
        assert_eq!((losses, chance), (want.0, Chance { value: want.1, samples: None }));
        assert_near(lower_bound.unwrap(), want.1, 1e-12);
    }
    let one_set = |units: i32, lost: i32| 0.1_f64.powi(lost) * 0.9_f64.powi(units - lost);
    let total = |units, sets: &[f64]| (0..).zip(sets).map(|(lost, sets)| sets * one_set(units, lost)).sum();
    assert_near(per_worker.unwrap().value, total(18, &[1.0, 18.0, 153.0, 816.0, 3060.0, 90.0, 15.0]), 1e-12);
    assert_near(per_hypernode.unwrap().value, total(6, &[1.0, 6.0, 15.0]), 1e-12);
}

#[test]
fn the_bound_is_the_papers_and_is_a_lower_bound() {
    for (partition, t, s) in
        [(cut(2, 2, 1), 0, 3), (cut(1, 4, 2), 0, 5), (cut(2, 3, 2), 1, 2), (cut(2, 5, 1), 2, 2)]
    {
        let plan = planned(Scheme::Mp, partition, t, s);
        let (n, products) = (plan.workers, partition.products());
        for Loss { losses, chance, lower_bound } in plan.survival(None).losses {
            assert!(chance.samples.is_none() && lower_bound.unwrap() <= chance.value + 1e-12);
            if t == 0 {
                let sets = binomial(n / partition.m, products / partition.m) * binomial(n - products, losses);
                assert_near(lower_bound.unwrap(), sets / binomial(n, losses), 1e-12);
            }
        }
    }
}

#[test]
fn sampling_agrees_with_running_the_decoder() {
    let plan = planned(Scheme::Mp, cut(3, 6, 3), 2, 3);
    let (survival, code) = (plan.survival(None), plan.codes().unwrap().remove(0));
    assert!(survival.losses[0].chance.samples.unwrap() > 1000);
    assert_eq!(survival, plan.survival(Some(f64::NAN)));
    let mut rng = seeded(8);
    for Loss { losses, chance, .. } in survival.losses {
        let decodes = |_: &usize| {
            let mut decoder = Decoder::new(Arc::clone(&code));
            rand::seq::index::sample(&mut rng, plan.workers, plan.workers - losses)
                .iter()
                .any(|point| decoder.add(point))
        };
        assert_near((0..300).filter(decodes).count() as f64 / 300.0, chance.value, 0.1);
    }
}

#[test]
fn without_hypernodes_one_loss_too_many_is_fatal() {
    let plan = planned(Scheme::Ggasp, cut(1, 1, 1), 1, 1);
    let fatal = Loss { losses: 2, chance: Chance { value: 0.0, samples: None }, lower_bound: None };
    for (failure, want) in [(0.0, 1.0), (0.5, 5.0 / 16.0), (1.0, 0.0)] {
        let survival = plan.survival(Some(failure));
        assert_eq!((survival.losses, survival.per_hypernode), (vec![fatal], None));
        assert_near(survival.per_worker.unwrap().value, want, 1e-12);
    }
}

#[test]
fn every_small_plan_has_chances_that_fall_to_zero() {
    for (partition, t, s) in partitions(2).flat_map(|cut| (0..9).map(move |i| (cut, i / 3, i % 3))) {
        let requests = Scheme::Best.families().map(|family| request(family, partition, t, s));
        let sides = |request: Request| {
            [None, Some(Side::Left), Some(Side::Right)].map(|public| Request { public, ..request.clone() })
        };
        for plan in requests.flat_map(sides).filter_map(|request| plan(&request).ok()) {
            let Survival { losses, per_worker, per_hypernode } = plan.survival(Some(0.3));
            assert_eq!((losses[0].losses, losses.last().unwrap().chance.value), (s + 1, 0.0));
            assert!(losses.is_sorted_by(|a, b| a.chance.value >= b.chance.value));
            assert!(
                per_worker
                    .iter()
                    .chain(&per_hypernode)
                    .all(|chance| chance.value > 0.0 && chance.value <= 1.0)
            );
        }
    }
}

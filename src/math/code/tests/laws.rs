//! What every family's codes must do.

use std::collections::BTreeSet;

use proptest::{prelude::*, sample::select, test_runner::RngSeed};
use rand::seq::SliceRandom;

use super::*;

const SMALL: Shape = Shape { rows: 5, inner: 7, cols: 3 };
const PUBLIC: [Option<Side>; 3] = [None, Some(Side::Left), Some(Side::Right)];

fn shuffled(workers: usize, rng: &mut ChaCha8Rng) -> Vec<usize> {
    let mut order = Vec::from_iter(0..workers);
    order.shuffle(rng);
    order
}

/// Runs a job with the answers in a random order, and holds the plan to its figures.
fn assert_runs(plan: &Plan, shape: Shape, rng: &mut ChaCha8Rng) {
    for code in plan.codes().unwrap() {
        let (job, order) = (Job::new(&code, shape, rng), shuffled(plan.workers, rng));
        let (taken, product) = job.decode(&order).unwrap();
        assert!(product == job.product && job.masking.verify(&product), "{}", plan.explanation);
        assert!(taken <= plan.recovery_threshold, "{}", plan.explanation);
        assert!(code.decodes(&order[..taken]) && !code.decodes(&order[..taken - 1]));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn random_codes_shapes_and_losses_give_the_product(
        scheme in select(Scheme::ALL),
        (k, m, l) in (1..4usize, 1..5usize, 1..4usize),
        (t, s) in (0..4usize, 0..3usize),
        (rows, inner, cols) in (1..12usize, 1..12usize, 1..12usize),
        native in select(vec![None, Some(2), Some(3), Some(13), Some(61), Some(257), Some(65537)]),
        public in select(&PUBLIC[..]),
        seed: u64,
    ) {
        let demand = Some(Demand { bits: 40, native });
        let plan = plan(&Request { demand, public, ..request(scheme, cut(k, m, l), t, s) });
        prop_assume!(!matches!(plan, Err(PlanError::DoesNotApply { .. })));
        assert_runs(&plan.unwrap(), Shape { rows, inner, cols }, &mut seeded(seed));
    }
}

#[test]
fn every_table_is_counted_right_and_decodes() {
    for (partition, t) in partitions(4).flat_map(|partition| (0..5).map(move |t| (partition, t))) {
        let asked = PUBLIC
            .into_iter()
            .flat_map(|public| Scheme::Best.families().map(move |family| (family, Privacy { t, public })));
        let drafts = |(family, privacy)| {
            Draft::all(family, partition, privacy, 0, true).into_iter().map(move |draft| (draft, privacy))
        };
        for (draft, privacy) in asked.flat_map(drafts) {
            assert_eq!(draft.table.masks(), privacy.masks(), "{draft:?}");
            let (f, g, q) = (draft.table.f(), draft.table.g(), draft.table.cycle.unwrap_or(u64::MAX));
            let sums: BTreeSet<_> = f.iter().flat_map(|a| g.iter().map(move |b| (a + b) % q)).collect();
            assert!(draft.table.support().iter().eq(sums), "{draft:?}");
            assert!(draft.workers >= partition.fewest_workers(privacy, 0), "{draft:?}");
            assert!(draft.has_points() && draft.is_sound(), "{draft:?}");
        }
    }
}

#[test]
fn every_plan_outlasts_every_set_of_stragglers() {
    for partition in partitions(3) {
        for (t, s) in (0..4).flat_map(|t| (1..3).map(move |s| (t, s))) {
            let requests = Scheme::Best.families().map(|family| request(family, partition, t, s));
            let plans = requests
                .flat_map(|request| PUBLIC.map(|public| plan(&Request { public, ..request.clone() })));
            for plan in plans.filter(|plan| !matches!(plan, Err(PlanError::DoesNotApply { .. }))) {
                let plan = plan.unwrap();
                let code = &plan.codes().unwrap()[0];
                assert_eq!(plan.recovery_threshold, plan.workers - s);
                assert!(
                    subsets(plan.workers, s).iter().all(|lost| code.survives(lost)),
                    "{}",
                    plan.explanation
                );
            }
        }
    }
}

#[test]
fn wide_narrow_and_ragged_shapes_give_the_product() {
    let mut rng = seeded(2);
    for [rows, inner, cols] in
        [[3, 1201, 5], [1500, 3, 7], [5, 4, 2500], [2500, 2, 1], [1, 1, 1], [9, 3, 700]]
    {
        for partition in [cut(1, 1, 1), cut(2, 2, 1), cut(2, 2, 3)] {
            assert_runs(&planned(Scheme::Mp, partition, 1, 0), Shape { rows, inner, cols }, &mut rng);
        }
    }
}

#[test]
fn mp_decodes_from_whole_hypernodes_by_the_transform() {
    let plan = planned(Scheme::Mp, cut(2, 3, 2), 0, 4);
    assert_eq!((plan.workers, plan.recovery_threshold, plan.best_case), (18, 14, 12));
    let code = &plan.codes().unwrap()[0];
    let job = Job::new(code, SMALL, &mut seeded(3));
    for hypernodes in subsets(6, 4) {
        let order: Vec<_> = (0..3).flat_map(|m| hypernodes.iter().map(move |h| 3 * h + m)).collect();
        assert_eq!(job.decode(&order), Some((12, job.product.clone())));
        let mut decoder = Decoder::new(Arc::clone(code));
        order.iter().for_each(|&point| _ = decoder.add(point));
        assert_eq!(decoder.weights().unwrap().transform.len(), 3);
    }
}

#[test]
fn a_repeated_answer_counts_once() {
    let mut decoder = Decoder::new(planned(Scheme::Auto, cut(1, 1, 1), 1, 1).codes().unwrap().remove(0));
    assert_eq!([3, 3, 0, 0, 3, 2].map(|point| decoder.add(point)), [false, false, false, false, false, true]);
    assert_eq!(decoder.weights().unwrap().points(), [0, 2, 3]);
}

#[test]
fn a_liar_is_caught_and_named_in_every_family() {
    let mut rng = seeded(4);
    for family in Scheme::Best.families() {
        let fits = partitions(3).filter_map(|partition| plan(&request(family, partition, 2, 0)).ok());
        let code = fits.last().unwrap().codes().unwrap().remove(0);
        let mut job = Job::new(&code, Shape { rows: 6, inner: 6, cols: 6 }, &mut rng);
        let mut decoder = Decoder::new(Arc::clone(&code));
        (0..code.workers()).for_each(|point| _ = decoder.add(point));
        let liar = decoder.weights().unwrap().points()[1];
        job.answers[liar][0] = code.prime().add(job.answers[liar][0], 1);

        let (_, product) = job.decode(&Vec::from_iter(0..code.workers())).unwrap();
        assert!(!job.masking.verify(&product), "{family}");
        let wrong = (0..code.workers()).filter(|&point| !job.masking.is_right(point, &job.answers[point]));
        assert!(wrong.eq([liar]), "{family}");
    }
}

#[test]
fn verification_is_as_strict_over_the_smallest_field() {
    let demand = Some(Demand { bits: 8, native: Some(2) });
    let code = plan(&Request { demand, ..request(Scheme::Auto, cut(1, 1, 1), 0, 0) })
        .unwrap()
        .codes()
        .unwrap()
        .remove(0);
    assert_eq!(code.prime().get(), 2);
    let Job { masking, product, .. } = Job::new(&code, SMALL, &mut seeded(5));
    for at in (0..product.len()).cycle().take(3000) {
        let mut wrong = product.clone();
        wrong[at] ^= 1;
        assert!(!masking.verify(&wrong) && !masking.is_right(0, &wrong));
    }
    assert!(masking.verify(&product) && !masking.verify(&product[1..]));
    assert!(!masking.verify(&Vec::from_iter(product.iter().map(|entry| entry + 2))));
    assert_eq!([2, 3, 65537, 1073741789].map(|p| verify::vectors_needed(modulus(p), 60)), [61, 38, 4, 3]);
}

#[test]
fn the_runs_that_dog_skips_are_never_better() {
    for (partition, t) in partitions(3).chain([cut(8, 1, 8)]).flat_map(|cut| (1..14).map(move |t| (cut, t))) {
        let (sizes, blocks) =
            (family::Sizes::new(partition, Privacy::full(t as usize)), (partition.k * partition.m) as i64);
        let runs = (1..=t).flat_map(|r| (1..=t.min(blocks + r)).map(move |s| (r, s)));
        let all = runs.map(|(r, s)| family::dog::with_runs(sizes, r, s));
        let terms = |variant: family::Variant| variant.table.support().len();
        assert_eq!(
            family::variants(Scheme::Dog, sizes, true).into_iter().map(terms).min(),
            all.map(terms).min()
        );
    }
}

//! The planner's choices and refusals.

use std::collections::HashSet;

use super::*;

fn square(n: usize) -> Option<Shape> {
    Some(Shape { rows: n, inner: n, cols: n })
}

fn seconds(request: &Request) -> Option<f64> {
    let plan = plan(request).ok()?;
    Some(TimeModel::for_planning(request).seconds(plan.partition, plan.workers, plan.primes.len()))
}

/// The exponents of h for MP and GGASP, straight from their definition.
fn exponents(k: usize, m: usize, l: usize, t: usize, run: usize) -> HashSet<usize> {
    let f = (0..k * m).chain((0..t).map(|i| k * m * l + i / run * k * m + i % run));
    let g = (0..l * m).map(|i| i % m + i / m * k * m).chain(k * m * l..k * m * l + t);
    f.flat_map(|a| g.clone().map(move |b| a + b)).collect()
}

#[test]
fn auto_takes_the_fewer_workers_and_mp_on_a_tie() {
    for partition @ Partition { k, m, l } in partitions(4) {
        for (t, s) in (0..4).flat_map(|t| (0..3).map(move |s| (t, s))) {
            let mp = [(k, l), (l, k)].map(|(k, l)| {
                let h = exponents(k, m, l, t, t.max(1));
                (m * (h.iter().filter(|&e| e % m == m - 1).count() + s)).min(h.len() + s)
            });
            let ggasp = [(k, l), (l, k)].map(|(k, l)| {
                (1..=t.clamp(1, k * m)).map(|run| exponents(k, m, l, t, run).len() + s).min().unwrap()
            });
            let (family, [straight, transposed]) =
                if mp.iter().min() <= ggasp.iter().min() { (Scheme::Mp, mp) } else { (Scheme::Ggasp, ggasp) };
            let plan = planned(Scheme::Auto, partition, t, s);
            assert_eq!((plan.scheme, plan.workers), (family, straight.min(transposed)));
            assert_eq!(plan.transposed, transposed < straight);
        }
    }
}

#[test]
fn a_plan_gives_its_reasons() {
    let plan = planned(Scheme::Auto, cut(2, 4, 2), 5, 0);
    assert_eq!((plan.scheme, plan.workers, plan.rate()), (Scheme::Mp, 40, 0.4));
    assert_eq!(plan.parameters, [("hypernodes", 10), ("hypernodes_needed", 10)]);
    let rival = Candidate {
        scheme: Scheme::Ggasp,
        workers: Some(41),
        proved: true,
        reason: "needs 1 worker more".into(),
    };
    assert_eq!(plan.candidates, [rival]);
    assert_eq!(plan.best_would_need, Some((Scheme::GridCat, 29)));
    assert_eq!(plan.share_shape(Shape { rows: 5, inner: 8, cols: 1 }), Shape { rows: 3, inner: 2, cols: 1 });
    assert_eq!(planned(Scheme::Auto, cut(1, 1, 1), 1, 0).best_would_need, None);
    assert_eq!(planned(Scheme::Ggasp, cut(5, 2, 5), 4, 0).proof.name(), "exhaustive");
    assert!(Scheme::ALL.iter().all(|&scheme| Scheme::from_name(scheme.name()) == Some(scheme)));
}

#[test]
fn the_partition_is_the_fastest_that_the_pool_can_serve() {
    for (scheme, t, s, pool, public) in [
        (Scheme::Auto, 1, 1, 12, None),
        (Scheme::Best, 2, 0, 30, None),
        (Scheme::Best, 12, 0, 80, None),
        (Scheme::Auto, 3, 2, 40, None),
        (Scheme::Auto, 2, 1, 20, Some(Side::Left)),
        (Scheme::Best, 3, 0, 24, Some(Side::Right)),
    ] {
        for shape in [square(300), square(50_000), Some(Shape { rows: 2000, inner: 9_000_000, cols: 2000 })] {
            let job = Request { scheme, t, s, public, pool: Some(pool), shape, ..Request::default() };
            let query =
                Request { hosted: true, shape: shape.map(|shape| Shape { cols: 1, ..shape }), ..job.clone() };
            let speeds = Speeds::of_link(Some(1e8), Some(40));
            let over_a_link =
                Request { speeds, demand: Some(Demand { bits: 80, native: None }), ..job.clone() };
            for open in [job, query, over_a_link] {
                let fixed =
                    (1..=pool).flat_map(Partition::with_products).filter(|cut| cut.l == 1 || !open.hosted);
                let times =
                    fixed.filter_map(|cut| seconds(&Request { partition: Some(cut), ..open.clone() }));
                assert_eq!(seconds(&open), times.min_by(f64::total_cmp));
            }
        }
    }
}

#[test]
fn a_hosted_matrix_is_cut_for_its_queries() {
    let asked = |rows, inner, hosted| {
        let shape = Some(Shape { rows, inner, cols: 1 });
        Request { hosted, shape, pool: Some(9), ..Request::default() }
    };
    let query = plan(&asked(262_144, 768, true)).unwrap();
    assert_eq!(query.partition, cut(4, 1, 1));
    // A quarter of the matrix at 0.4 ns a word is 20 ms.
    assert!((0.020..0.026).contains(&seconds(&asked(262_144, 768, true)).unwrap()));
    assert!(seconds(&asked(262_144, 768, false)) > Some(1.0));
    assert!(query.explanation.contains("for a query on 9 domains"));
    assert_eq!(plan(&asked(100, 100, true)).unwrap().partition, cut(1, 1, 1));
}

#[test]
fn tiny_jobs_stay_whole_and_large_ones_spread() {
    for scheme in [Scheme::Auto, Scheme::Best] {
        let on_pool =
            |shape| plan(&Request { scheme, shape, pool: Some(1000), ..Request::default() }).unwrap();
        assert_eq!(on_pool(square(16)).partition, cut(1, 1, 1));
        assert!(on_pool(None).workers > 8);
        assert!(on_pool(square(usize::MAX)).workers > 900);
    }
}

#[test]
fn refusals_say_what_would_do() {
    let refused = |request| plan(&request).unwrap_err();
    let small = Request { t: 2, s: 1, pool: Some(4), ..Request::default() };
    assert_eq!(refused(small.clone()), PlanError::PoolTooSmall { needed: 6, have: 4 });
    let cat = Request { scheme: Scheme::Cat, s: 0, ..small.clone() };
    assert!(matches!(refused(cat), PlanError::PoolTooSmall { needed: 10, have: 4 }));
    let fixed = Request { pool: Some(23), ..request(Scheme::Auto, cut(2, 3, 2), 3, 0) };
    assert_eq!(refused(fixed.clone()), PlanError::PoolTooSmall { needed: 24, have: 23 });
    assert_eq!(
        refused(Request { max_workers: 20, ..fixed }),
        PlanError::TooManyWorkers { needed: 24, limit: 20 }
    );
    assert_eq!(refused(request(Scheme::Auto, cut(0, 1, 1), 1, 0)), PlanError::EmptyPartition(cut(0, 1, 1)));
    for huge in [1_000_000_000, usize::MAX] {
        for (partition, t, s) in
            [(cut(huge, huge, 2), 1, 0), (cut(1, 1, 1), huge, 0), (cut(1, 1, 1), 1, huge)]
        {
            let request = Request { max_workers: usize::MAX, ..request(Scheme::Best, partition, t, s) };
            assert!(matches!(refused(request), PlanError::TooManyWorkers { .. }));
            assert!(compare(t, s, partition).iter().all(|row| row.workers.is_none()));
        }
    }
    assert!(refused(request(Scheme::Dft, cut(2, 1, 1), 1, 0)).to_string().contains("K = L = 1"));
    assert!(
        refused(Request { scheme: Scheme::Dft, pool: None, ..small }).to_string().contains("roots of unity")
    );
    let demand = Some(Demand { bits: u32::MAX, native: None });
    assert!(matches!(refused(Request { demand, ..Request::default() }), PlanError::OutOfRange { .. }));
}

#[test]
fn the_primes_are_just_enough() {
    for bits in [0, 1, 29, 30, 59, 60, 149, 150, 300] {
        let demand = Some(Demand { bits, native: None });
        let primes = plan(&Request { demand, ..request(Scheme::Mp, cut(1, 7, 1), 1, 0) }).unwrap().primes;
        let reaches = |primes: &[Modulus]| {
            primes.iter().map(|p| BigUint::from(p.get())).product::<BigUint>().bits() > bits.into()
        };
        assert!(reaches(&primes) && (primes.len() == 1 || !reaches(&primes[1..])), "{bits}");
        assert!(primes.iter().all(|p| p.get() % 7 == 1));
    }
}

#[test]
fn a_native_prime_runs_alone_where_it_suits() {
    let modulo = |p, pool| {
        let demand = Some(Demand { bits: 70, native: Some(p) });
        let plan = plan(&Request { demand, pool, ..request(Scheme::Auto, cut(2, 3, 2), 3, 0) }).unwrap();
        assert!(plan.codes().is_ok() && plan.native == (plan.primes[0].get() == p));
        (plan.scheme, plan.primes.len())
    };
    assert_eq!(modulo(1_000_003, None), (Scheme::Mp, 1));
    // 65537 has no cube root of unity: GGASP's four more workers cost less than three passes.
    assert_eq!(modulo(65537, None), (Scheme::Ggasp, 1));
    assert_eq!(modulo(65537, Some(24)), (Scheme::Mp, 3));
    for unsuitable in [0, 1, 2, 3, 13, 1 << 20, u32::MAX] {
        assert_eq!(modulo(unsuitable, None), (Scheme::Mp, 3));
    }
}

/// Proving any of these codes takes from seconds to minutes.
#[test]
fn a_large_code_is_planned_refused_and_described_without_its_proof() {
    let modulo = |p, pool| {
        let demand = Some(Demand { bits: 70, native: Some(p) });
        plan(&Request { demand, pool, max_workers: 4096, ..request(Scheme::Ggasp, cut(1, 2000, 1), 8, 2) })
    };
    assert_eq!(modulo(998_244_353, Some(3)), Err(PlanError::PoolTooSmall { needed: 4017, have: 3 }));
    let sure = modulo(998_244_353, None).unwrap();
    assert!(sure.native);
    // Only a proof could tell whether a small prime suits, so it is lifted.
    assert!(!modulo(65537, None).unwrap().native);
    assert!(sure.design.code_within(sure.primes[0], &mut 1e9).is_none());
    assert_eq!(sure.survival(Some(0.0)).per_worker.map(|chance| chance.value), Some(1.0));
}

#[test]
fn the_search_ends_on_any_pool_and_counts_no_more_than_it_must() {
    let open = Request {
        t: 242,
        s: 1,
        scheme: Scheme::Dog,
        max_workers: 4096,
        shape: square(1 << 28),
        ..Request::default()
    };
    assert!(plan(&Request { pool: Some(usize::MAX), ..open }).unwrap().workers > 1000);
    let gapped = |partition, t| {
        let requirement = plan::Requirement {
            partition,
            privacy: Privacy { t, public: Some(Side::Left) },
            s: 0,
            transposable: false,
        };
        let drafts = requirement.drafts(Scheme::Dog, plan::Depth::Everything);
        drafts.iter().any(|draft| draft.table.mask_steps().contains(&None) && draft.parameters[1].1 == 2)
    };
    assert_eq!(
        [gapped(cut(9, 1, 1), 256), gapped(cut(2000, 1, 1), 256), gapped(cut(9, 1, 1), 4000)],
        [true, false, false]
    );
}

#[test]
fn the_threshold_claims_only_what_is_proved() {
    let plan = planned(Scheme::Ggasp, cut(4, 1, 4), 1, 20);
    let highest = plan.design.draft.table.support().iter().last().unwrap();
    assert!(plan.recovery_threshold > plan.workers - 20 && plan.explanation.contains("too many sets"));
    assert_eq!(plan.recovery_threshold as u64, highest + 1);
}

//! Codes with one public operand.

use super::*;
use crate::math::code::prover::Flaw;

/// Each public side, with the side that then stays hidden.
const SIDES: [(Side, Side); 2] = [(Side::Left, Side::Right), (Side::Right, Side::Left)];

fn with_public(side: Side, request: Request) -> Request {
    Request { public: Some(side), ..request }
}

#[test]
fn t_plus_s_plus_one_domains_suffice_and_the_plan_names_what_is_exposed() {
    for ((public, hidden), name) in SIDES.into_iter().zip(["A is public", "B is public"]) {
        for (t, s) in [(1, 0), (1, 1), (3, 2)] {
            let asked = with_public(public, Request { t, s, pool: Some(t + s + 1), ..Request::default() });
            let found = plan(&asked).unwrap();
            assert_eq!([found.workers, asked.fewest_workers()], [t + s + 1; 2]);
            assert!(found.public == Some(public) && found.explanation.contains(name));
            assert_eq!(found.compare()[0].workers, Some(t + s + 1));
            let code = &found.codes().unwrap()[0];
            assert_eq!([code.masks(public), code.masks(hidden)], [0, t]);
            let refusal = plan(&Request { pool: Some(t + s), ..asked }).unwrap_err();
            assert_eq!(refusal, PlanError::PoolTooSmall { needed: t + s + 1, have: t + s });
        }
    }
}

#[test]
fn cutting_only_the_hidden_operand_costs_one_worker_a_block() {
    let workers = |scheme, public, partition| {
        plan(&with_public(public, request(scheme, partition, 2, 0))).unwrap().workers
    };
    assert_eq!(workers(Scheme::Auto, Side::Right, cut(5, 1, 1)), 7);
    assert_eq!(workers(Scheme::Auto, Side::Left, cut(1, 1, 5)), 7);
    assert_eq!(workers(Scheme::Auto, Side::Left, cut(5, 1, 1)), 11);
    for (public, _) in SIDES {
        assert_eq!(workers(Scheme::Dft, public, cut(1, 5, 1)), 7);
    }
    assert_eq!(workers(Scheme::Rou, Side::Right, cut(2, 3, 1)), 8);
    assert_eq!(workers(Scheme::Rou, Side::Left, cut(1, 3, 2)), 8);
}

#[test]
fn either_public_side_costs_the_same_on_the_transposed_partition() {
    for (family, partition) in
        Scheme::Best.families().flat_map(|family| partitions(3).map(move |cut| (family, cut)))
    {
        let workers = |public, partition| {
            plan(&with_public(public, request(family, partition, 2, 0))).ok().map(|plan| plan.workers)
        };
        assert_eq!(workers(Side::Left, partition), workers(Side::Right, partition.transposed()));
        let hidden = plan(&request(family, partition, 2, 0)).ok().map(|plan| plan.workers);
        assert_eq!(hidden.is_some(), workers(Side::Left, partition).is_some(), "{family} {partition}");
    }
}

#[test]
fn the_prover_holds_a_table_to_what_it_is_told_to_hide() {
    let both = table(Scheme::Mp, cut(1, 1, 1), 2);
    let only_b = Table { r: vec![], ..both.clone() };
    let only_a = Table { s: vec![], ..both.clone() };
    let flaw = |table: &Table, t, public| {
        Code::prove(modulus(13), table, Privacy { t, public }, &[1, 2, 3, 4, 9], 1, 0).err()
    };
    assert_eq!(flaw(&both, 2, None), None);
    assert_eq!(flaw(&only_b, 2, Some(Side::Left)), None);
    assert_eq!(flaw(&only_a, 2, Some(Side::Right)), None);
    // 4 and 9 have the same square, and the masks at 1, 2 and 2 have no common step.
    let even_step = Table { s: vec![1, 3], ..only_b.clone() };
    let repeated = Table { s: vec![1, 2, 2], ..only_b.clone() };
    for (table, t, public) in [
        (&both, 3, None),
        (&only_a, 2, None),
        (&only_b, 2, None),
        (&only_a, 2, Some(Side::Left)),
        (&only_b, 2, Some(Side::Right)),
        (&only_b, 3, Some(Side::Left)),
        (&even_step, 2, Some(Side::Left)),
        (&repeated, 3, Some(Side::Left)),
        (&even_step.clone().transposed(), 2, Some(Side::Right)),
        (&repeated.clone().transposed(), 3, Some(Side::Right)),
    ] {
        assert_eq!(flaw(table, t, public), Some(Flaw::Privacy), "{table:?}");
    }
}

/// What `coalition` sees of a side whose blocks are single entries, once for each value of its masks.
fn views(code: &Code, side: Side, blocks: &[u32], coalition: &[usize]) -> Vec<Vec<u32>> {
    let p = code.prime().get();
    let masks = code.masks(side) as u32;
    let view = |value: u32| {
        let terms = blocks.iter().copied().chain((0..masks).map(|digit| value / p.pow(digit) % p));
        let share = |&point: &usize| {
            terms.clone().zip(code.generator(side, point)).map(|(term, weight)| term * weight).sum::<u32>()
                % p
        };
        coalition.iter().map(share).collect()
    };
    let mut views: Vec<_> = (0..p.pow(masks)).map(view).collect();
    views.sort();
    views
}

#[test]
fn over_every_mask_and_secret_t_workers_see_the_same_of_the_hidden_side_and_one_more_do_not() {
    use Scheme::*;
    for (family, partition, t, s, p) in [
        (Mp, cut(1, 1, 1), 1, 0, 3),
        (Mp, cut(1, 1, 1), 3, 1, 7),
        (Mp, cut(1, 2, 1), 2, 0, 11),
        (Ggasp, cut(2, 1, 2), 1, 1, 11),
        (Dft, cut(1, 2, 1), 2, 0, 5),
        (Rou, cut(1, 2, 1), 1, 0, 7),
        (Bgk, cut(1, 2, 1), 1, 0, 11),
        (Dog, cut(1, 2, 1), 2, 0, 11),
        (Cat, cut(2, 1, 2), 2, 0, 11),
    ] {
        for (public, hidden) in SIDES {
            let demand = Some(Demand { bits: 30, native: Some(p) });
            let plan =
                plan(&with_public(public, Request { demand, ..request(family, partition, t, s) })).unwrap();
            let code = &plan.codes().unwrap()[0];
            assert_eq!(code.prime().get(), p, "{family}");
            let blocks = (partition.k * partition.m) as u32;
            let secret = |value: u32| Vec::from_iter((0..blocks).map(|digit| value / p.pow(digit) % p));
            let cannot_tell = |coalition: &Vec<usize>| {
                let of_zero = views(code, hidden, &secret(0), coalition);
                (1..p.pow(blocks)).all(|value| views(code, hidden, &secret(value), coalition) == of_zero)
            };
            assert!(subsets(plan.workers, t).iter().all(cannot_tell), "{family}");
            assert!(!subsets(plan.workers, t + 1).iter().all(cannot_tell), "{family}");
        }
    }
}

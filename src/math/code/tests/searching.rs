//! The table search, and the tables shipped from it.

use super::*;
use crate::math::code::family::searched::Entry;

const SHIPPED: &str = include_str!("../family/searched.txt");

fn table_lines(report: &str) -> impl Iterator<Item = &str> {
    report.lines().filter(|line| !line.starts_with('#'))
}

/// The partition and T of a line, and for each S in its comment the workers and the families' workers.
fn claims(line: &str) -> (Table, Vec<[usize; 3]>) {
    let numbers = |claim: &str| Vec::from_iter(claim.split([' ', ':']).filter_map(|word| word.parse().ok()));
    let claims = line.split(';').skip(1).map(|claim| numbers(claim).try_into().unwrap());
    (Entry::read_all(line)[0].variant().table, claims.collect())
}

#[test]
fn every_shipped_table_is_private_decodes_and_beats_every_family() {
    let mut rng = seeded(9);
    assert!(table_lines(SHIPPED).count() > 0);
    for (table, claims) in table_lines(SHIPPED).map(claims) {
        let (partition, t) = (table.partition, table.r.len());
        for [s, workers, published] in claims {
            let rows = compare(t, s, partition.transposed());
            let rival = rows.iter().find(|row| row.proved && row.scheme != Scheme::Searched).unwrap();
            assert!(rival.workers == Some(published) && workers < published);
            assert!(workers >= partition.fewest_workers(Privacy::full(t), s));

            let demand = Some(Demand { bits: 140, native: None });
            let plan =
                plan(&Request { demand, ..request(Scheme::Best, partition.transposed(), t, s) }).unwrap();
            assert_eq!(
                (plan.scheme, plan.workers, plan.recovery_threshold),
                (Scheme::Searched, workers, workers - s)
            );
            let code = plan.codes().unwrap().pop().unwrap();
            let job = Job::new(&code, Shape { rows: 4, inner: 9, cols: 5 }, &mut rng);
            assert_eq!(job.decode(&Vec::from_iter(s..workers)).unwrap().1, job.product);
            let are_independent = |side: Side, coalition: &Vec<usize>| {
                let masks =
                    |&point: &usize| code.generator(side, point).iter().rev().take(t).copied().collect();
                determinant_of(code.prime(), coalition.iter().map(masks).collect()) != 0
            };
            assert!(
                subsets(workers, t)
                    .iter()
                    .all(|set| are_independent(Side::Left, set) && are_independent(Side::Right, set))
            );
        }
    }
}

#[test]
fn a_short_search_finds_the_smallest_shipped_tables_again() {
    let report = search(SearchLimits { max_workers: 13, max_t: 2, max_s: 1, effort: 1 }).to_string();
    let wins = |text| {
        let wins = |(table, claims): (Table, Vec<_>)| {
            claims.into_iter().map(move |claim| (table.partition, table.r.len(), claim))
        };
        let all = table_lines(text).map(claims).flat_map(wins);
        Vec::from_iter(all.filter(|&(_, t, [s, workers, _])| t <= 2 && s <= 1 && workers <= 13))
    };
    assert!(wins(&report).contains(&(cut(2, 2, 2), 1, [0, 12, 13])));
    assert_eq!(wins(&report), wins(SHIPPED));
}

#[test]
fn the_shipped_tables_come_from_the_default_limits() {
    let SearchLimits { max_workers, max_t, max_s, effort } = SearchLimits::default();
    let command = format!(
        "# sdmm search --max-workers {max_workers} --max-t {max_t} --max-s {max_s} --effort {effort}\n"
    );
    assert!(SHIPPED.starts_with(&command));
    let nothing =
        search(SearchLimits { max_workers: 0, max_t: usize::MAX, max_s: usize::MAX, effort: usize::MAX });
    assert!(nothing.to_string().contains("for 0 choices"));
}

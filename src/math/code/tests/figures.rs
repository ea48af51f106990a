//! The comparison plots.

use std::{env, fs, path::Path};

use super::*;

/// Set `SDMM_UPDATE_PLOTS` to write them again.
#[test]
fn the_plots_in_the_docs_are_current() {
    let rate = |partition, max_t| Figure::RateAgainstT { partition, s: 0, max_t };
    let on_200 = |least| Figure::BestRate { pool: 200, least, s: 0, max_t: 80 };
    for (name, figure) in [
        ("2-10-2", rate(cut(2, 10, 2), 40)),
        ("2-40-2", rate(cut(2, 40, 2), 200)),
        ("10-10-10", rate(cut(10, 10, 10), 200)),
        ("40-4-40", rate(cut(40, 4, 40), 200)),
        ("pool-200-m4", on_200(cut(2, 4, 2))),
        ("pool-200-m10", on_200(cut(2, 10, 2))),
    ] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("docs/img/rate-{name}.svg"));
        let svg = figure.svg().unwrap();
        if env::var_os("SDMM_UPDATE_PLOTS").is_some() {
            fs::write(&path, &svg).unwrap();
        }
        assert!(fs::read_to_string(&path).unwrap() == svg, "{name} is stale: run with SDMM_UPDATE_PLOTS=1");
    }
}

#[test]
fn a_figure_shows_each_familys_smallest_code_and_marks_the_unproved() {
    let columns = Figure::RateAgainstT { partition: cut(4, 4, 4), s: 0, max_t: 10 }.columns().unwrap();
    assert!(columns.keys().copied().eq(1..=10));
    let at_ten = |family| {
        columns[&10].iter().find(|point| point.family == family).map(|point| (point.rate, point.proved))
    };
    assert_eq!(at_ten(Scheme::Mp), Some((64.0 / 132.0, true)));
    assert_eq!(at_ten(Scheme::Ggasp), Some((64.0 / 133.0, false)));
    assert_eq!(at_ten(Scheme::Dft), None);
}

#[test]
fn the_best_rate_is_that_of_trying_every_partition() {
    for (pool, least, s, max_t) in [(60, cut(2, 2, 2), 0, 12), (30, cut(1, 1, 2), 1, 4)] {
        let is_allowed = |cut: &Partition| cut.k >= least.k && cut.m >= least.m && cut.l >= least.l;
        for (t, points) in (Figure::BestRate { pool, least, s, max_t }).columns().unwrap() {
            let mut rates = Vec::new();
            for partition in (1..=pool).flat_map(Partition::with_products).filter(is_allowed) {
                let fitting = compare(t, s, partition)
                    .into_iter()
                    .filter_map(|row| Some((row.scheme, row.workers.filter(|&n| n <= pool)?)));
                rates.extend(
                    fitting.map(|(family, workers)| (family, partition.products() as f64 / workers as f64)),
                );
            }
            for family in Scheme::Best.families() {
                let best =
                    rates.iter().filter(|rate| rate.0 == family).map(|rate| rate.1).max_by(f64::total_cmp);
                let drawn = points.iter().find(|point| point.family == family).map(|point| point.rate);
                assert_eq!(drawn, best, "{family} at T = {t} on {pool}");
            }
        }
    }
}

#[test]
fn figures_of_any_size_are_drawn_or_refused() {
    let (whole, huge) = (cut(1, 1, 1), usize::MAX);
    assert!(Figure::RateAgainstT { partition: whole, s: 0, max_t: 0 }.svg().unwrap().ends_with("</svg>\n"));
    for (partition, s, max_t) in [
        (cut(0, 1, 1), 0, 5),
        (cut(huge, 2, 1), 0, 5),
        (cut(9000, 1, 1), 0, 5),
        (whole, huge, 5),
        (whole, 0, huge),
    ] {
        assert!(Figure::RateAgainstT { partition, s, max_t }.svg().is_err());
        assert!(Figure::BestRate { pool: 50, least: partition, s, max_t }.svg().is_err());
    }
    let on_pool = |pool| Figure::BestRate { pool, least: whole, s: 1, max_t: 5 }.svg().unwrap_err();
    assert_eq!(on_pool(3), PlanError::PoolTooSmall { needed: 4, have: 3 });
    assert!(matches!(on_pool(huge), PlanError::OutOfRange { .. }));
}

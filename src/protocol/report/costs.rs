//! What a plan will cost in bytes and time, and whether something else would be faster.

use super::Plan;
use crate::{
    math::{
        code::{self, Cut, LocalMethod, Speeds, TimeModel},
        field::Shape,
    },
    protocol::wire,
};

/// Hosting is advised where a query would take at most this part of the job's time.
const WORTH_HOSTING: f64 = 0.6;

/// What a plan is to be run on. These are all public facts.
pub(crate) struct Workload {
    pub shape: Shape,
    pub cut: Cut,
    pub primes: usize,
    /// Where BLAS could do the product, the bytes of its floats.
    pub blas_bytes: Option<usize>,
    pub suits_hosting: bool,
}

impl Plan {
    pub(crate) fn with_costs(self, work: &Workload, speeds: Speeds) -> Self {
        let Workload { shape, cut, primes, .. } = *work;
        let (partition, speeds_measured) = (self.partition.into(), Some(speeds.are_measured()));
        let public = self.public.map(|name| name.0.into());
        let request = code::Request { t: self.t, s: self.s, public, speeds, ..code::Request::default() };
        let seconds_of = |cut| TimeModel::new(&request, cut).seconds(partition, self.workers, primes);
        let seconds = seconds_of(cut);
        let local =
            work.blas_bytes.map_or(LocalMethod::Kernel { primes }, |bytes| LocalMethod::Blas { bytes });
        let hosted = (work.suits_hosting && cut.lefts > 0).then(|| seconds_of(Cut { lefts: 0, ..cut }));

        let share = partition.share_shape(cut.tile);
        let total = |bytes: u64, count: usize| {
            bytes.saturating_mul((self.workers * primes).saturating_mul(count) as u64)
        };
        let rights = total(wire::request_len(Shape { rows: 0, ..share }), cut.tiles);
        let lefts = total(Shape { cols: 0, ..share }.operand_bytes(), cut.lefts);
        Self {
            bytes_up: Some(rights.saturating_add(lefts).min(i64::MAX as u64)),
            bytes_down: Some(total(wire::reply_len(share), cut.tiles).min(i64::MAX as u64)),
            estimated_seconds: Some(seconds),
            speeds_measured,
            advice: advice(seconds, local.seconds(shape), hosted),
            ..self
        }
    }
}

fn advice(seconds: f64, local: f64, hosted: Option<f64>) -> Option<String> {
    // Hosting is no gain where it only spares a small job its fixed costs.
    let hosted = hosted.filter(|&hosted| hosted <= WORTH_HOSTING * seconds && seconds - hosted > 0.05);
    let (this, at_home) = (about(seconds), about(local));
    match (local < seconds, hosted.map(about)) {
        (true, None) => {
            Some(format!("A local product would be faster: about {at_home} on one core, against {this}."))
        }
        (true, Some(hosted)) => Some(format!(
            "A local product would be faster: about {at_home} on one core, against {this}, or {hosted} with A hosted."
        )),
        (false, Some(hosted)) => Some(format!(
            "Hosting A would make further products faster: about {hosted} each, against {this}."
        )),
        (false, None) => None,
    }
}

/// A time to the two digits or so that an estimate deserves.
fn about(seconds: f64) -> String {
    let (unit, name) = [(3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms")]
        .into_iter()
        .find(|&(unit, _)| seconds >= if unit > 1.0 { 2.0 * unit } else { unit })
        .unwrap_or((1e-6, "µs"));
    let count = (seconds / unit).max(1.0);
    format!("{count:.*} {name}", usize::from(count < 9.95))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advised([rows, inner, cols]: [usize; 3], megabits: f64) -> Option<String> {
        let (shape, speeds) = (Shape { rows, inner, cols }, Speeds::of_link(Some(megabits * 125e3), None));
        let request = code::Request {
            shape: Some(shape),
            pool: Some(64),
            speeds: speeds.clone(),
            ..Default::default()
        };
        let work = Workload {
            shape,
            cut: Cut::whole(shape, false),
            primes: 1,
            blas_bytes: Some(8),
            suits_hosting: true,
        };
        Plan::new(&code::plan(&request).unwrap()).with_costs(&work, speeds).advice
    }

    #[test]
    fn the_advice_names_whatever_is_faster() {
        assert_eq!(advised([32_768; 3], 1e5), None);
        let on_a_slow_link = advised([32_768; 3], 10.0).unwrap();
        assert!(
            on_a_slow_link.starts_with("A local product would be faster: about 23 min"),
            "{on_a_slow_link}"
        );
        assert!(advised([262_144, 768, 1], 1e3).unwrap().ends_with("with A hosted."));
        assert!(advised([131_072, 131_072, 4096], 1e4).unwrap().starts_with("Hosting A"));
        assert!(!advised([16; 3], 1e5).unwrap().contains("hosted"));
    }

    #[test]
    fn times_have_a_fitting_unit() {
        assert_eq!(
            [1e-9, 0.0123, 1.26, 95.0, 9000.0].map(about),
            ["1.0 µs", "12 ms", "1.3 s", "95 s", "2.5 h"]
        );
    }
}

//! Requests for plans and plots, which a server or the command line can answer.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    math::{
        code::{self, Cut, Demand, Figure, Partition, Scheme, Speeds},
        field::Shape,
        matrix::Dtype,
        number::{Arithmetic, Spec, Summary},
    },
    protocol::{
        problem::{Kind, Problem},
        report::{Candidate, Grid, OperandName, Plan, SchemeName, Workload},
    },
};

const LARGEST_SIZE: usize = 1 << 28;

/// What to plan for. With neither `partition` nor `workers`, the plan is for the registered pool.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"t": 2, "s": 1, "workers": 30, "rows": 4096, "inner": 4096, "cols": 4096}))]
pub(crate) struct PlanRequest {
    /// Colluding domains that learn nothing.
    #[schema(nullable = false, default = 1, maximum = 256)]
    pub t: Option<usize>,
    /// Domains that may be slow, dead or lying.
    #[schema(nullable = false, default = 0, maximum = 256)]
    pub s: Option<usize>,
    /// The code family. Absent: `auto`.
    #[schema(nullable = false)]
    pub scheme: Option<SchemeName>,
    /// How to cut the matrices. Absent: the fastest cut that the workers can serve.
    #[schema(nullable = false)]
    pub partition: Option<Grid>,
    /// The operand that workers may see.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub public: Option<OperandName>,
    /// Plan for a hosted A, by the cost of a query with `cols` columns.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, default = false)]
    pub hosted: Option<bool>,
    /// The number of trust domains to plan for.
    #[schema(nullable = false)]
    pub workers: Option<usize>,
    /// A's rows. Give `rows`, `inner` and `cols` together.
    #[schema(nullable = false, minimum = 1, maximum = 268435456)]
    pub rows: Option<usize>,
    /// A's columns, and B's rows.
    #[schema(nullable = false, minimum = 1, maximum = 268435456)]
    pub inner: Option<usize>,
    /// B's columns.
    #[schema(nullable = false, minimum = 1, maximum = 268435456)]
    pub cols: Option<usize>,
    /// With sizes: count bytes and time for integers of this many bits, and not for one prime.
    #[schema(nullable = false, minimum = 1, maximum = 64)]
    pub bits: Option<u32>,
    /// Plan as if all shares passed through one link of this many megabits a second, and not by what the
    /// coordinator has measured.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, minimum = 0.001, maximum = 10000000)]
    pub link_mbps: Option<f64>,
    /// The same for the time to a worker and back, in milliseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, maximum = 60000)]
    pub round_trip_ms: Option<u32>,
    /// Add `families`: every family on the chosen partition.
    #[schema(nullable = false, default = false)]
    pub compare: Option<bool>,
    /// Add `survival`: the chance of decoding after more than `s` losses.
    #[schema(nullable = false, default = false)]
    pub survival: Option<bool>,
    /// Add `survival`, with the chance of decoding when each worker, or each hypernode, fails with
    /// this probability.
    #[schema(nullable = false, minimum = 0, maximum = 1)]
    pub failure_probability: Option<f64>,
}

impl PlanRequest {
    pub(crate) fn to_core(&self, max_workers: usize) -> Result<code::Request, Problem> {
        let shape = match [self.rows, self.inner, self.cols] {
            [None, None, None] if self.bits.is_none() => None,
            [Some(rows), Some(inner), Some(cols)]
                if [rows, inner, cols].iter().all(|n| (1..=LARGEST_SIZE).contains(n)) =>
            {
                Some(Shape { rows, inner, cols })
            }
            _ => {
                return Err(Kind::InvalidRequest
                    .because("give `rows`, `inner` and `cols` together, each from 1 to 2^28"));
            }
        };
        if self.failure_probability.is_some_and(|chance| !(0.0..=1.0).contains(&chance)) {
            return Err(Kind::InvalidRequest.because("`failure_probability` must be from 0 to 1"));
        }
        if self.link_mbps.is_some_and(|rate| !(1e-3..=1e7).contains(&rate)) {
            return Err(Kind::InvalidRequest.because("`link_mbps` must be from 0.001 to 10,000,000"));
        }
        if self.round_trip_ms > Some(60_000) {
            return Err(Kind::InvalidRequest.because("`round_trip_ms` may be at most 60,000"));
        }
        Ok(code::Request {
            transposable: false,
            speeds: Speeds::of_link(self.link_mbps.map(|megabits| megabits * 1e6 / 8.0), self.round_trip_ms),
            t: self.t.unwrap_or(1),
            s: self.s.unwrap_or(0),
            scheme: self.scheme.map_or(Scheme::Auto, |name| name.0),
            partition: self.partition.map(Into::into),
            pool: self.workers,
            public: self.public.map(|name| name.0.into()),
            hosted: self.hosted == Some(true),
            max_workers,
            shape,
            demand: shape.zip(self.bits).map(|(shape, bits)| integer_demand(shape, bits)).transpose()?,
        })
    }

    /// Whether it is about the registered pool's speeds, and not those of one that it describes.
    pub(crate) fn wants_measured_speeds(&self) -> bool {
        self.workers.is_none() && self.link_mbps.is_none() && self.round_trip_ms.is_none()
    }

    /// The plan with the extras that were asked for.
    pub(crate) fn describe(&self, request: &code::Request, plan: &code::Plan) -> Plan {
        let families = || Candidate::rows(plan, &plan.compare());
        let wants_survival = self.survival == Some(true) || self.failure_probability.is_some();
        let report = Plan {
            families: (self.compare == Some(true)).then(families),
            survival: wants_survival.then(|| plan.survival(self.failure_probability).into()),
            ..Plan::new(plan)
        };
        let Some(shape) = request.shape else { return report };
        let work = Workload {
            shape,
            cut: Cut::whole(shape, request.hosted),
            primes: plan.primes.len(),
            blas_bytes: self.bits.and_then(|bits| integer_arithmetic(shape, bits).ok()?.blas_bytes()),
            suits_hosting: true,
        };
        report.with_costs(&work, request.speeds.clone())
    }
}

fn integer_demand(shape: Shape, bits: u32) -> Result<Demand, Problem> {
    Ok(Demand { bits: integer_arithmetic(shape, bits)?.product_bits(), native: None })
}

fn integer_arithmetic(Shape { rows, inner, cols }: Shape, bits: u32) -> Result<Arithmetic, Problem> {
    let matrix = |rows, cols| Summary { rows, cols, dtype: Dtype::I64, bits: 1 };
    let spec = Spec { bits: Some(bits), ..Spec::default() };
    Ok(Arithmetic::new(&spec, &matrix(rows, inner), &matrix(inner, cols))?)
}

/// With `partition`: each family's rate against T. With `workers`: its best rate for that pool.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"partition": {"k": 2, "m": 10, "l": 2}, "max_t": 30}))]
pub(crate) struct PlotRequest {
    /// The cut to plot. Give this or `workers`.
    #[schema(nullable = false)]
    pub partition: Option<Grid>,
    /// The number of trust domains.
    #[schema(nullable = false, minimum = 1, maximum = 1024)]
    pub workers: Option<usize>,
    /// With `workers`: the least K, M and L to consider.
    #[schema(nullable = false)]
    pub at_least: Option<Grid>,
    /// Domains that may be slow, dead or lying.
    #[schema(nullable = false, default = 0, maximum = 256)]
    pub s: Option<usize>,
    /// The largest T on the axis.
    #[schema(nullable = false, default = 20, minimum = 1, maximum = 256)]
    pub max_t: Option<usize>,
}

impl PlotRequest {
    pub(crate) fn draw(&self) -> Result<String, Problem> {
        let (s, max_t) = (self.s.unwrap_or(0), self.max_t.unwrap_or(20));
        if self.at_least.is_some_and(|Grid { k, m, l }| [k, m, l].contains(&0)) {
            return Err(Kind::InvalidRequest.because("`at_least` needs `k`, `m` and `l` of at least 1"));
        }
        let figure = match (self.partition, self.workers, self.at_least) {
            (Some(partition), None, None) => Figure::RateAgainstT { partition: partition.into(), s, max_t },
            (None, Some(pool), least) => Figure::BestRate {
                pool,
                least: least.map_or(Partition { k: 1, m: 1, l: 1 }, Into::into),
                s,
                max_t,
            },
            _ => {
                return Err(Kind::InvalidRequest
                    .because("a plot needs `partition`, or else `workers` with an optional `at_least`"));
            }
        };
        Ok(figure.svg()?)
    }
}

//! A hosted matrix from its client's side, and checks of what its workers were sent.

use std::collections::HashMap;

use reqwest::Method;
use serde_json::{Value, json};

use super::{Act, Api, Reply, Service, StandIn, json_rows, product, random, rng, until};
use crate::privacy::masking_and_point;

/// Rows start with this many zeros, so that a share's first row tells its masking and its point.
const ZERO_COLS: usize = 3;
const COLS: usize = 8;

pub fn secret_rows(seed: u64, count: usize) -> Vec<Vec<i64>> {
    let mut rows = random(&mut rng(seed), count, COLS, 7);
    rows.iter_mut().for_each(|row| row[..ZERO_COLS].fill(0));
    rows
}

/// That many stand-ins that keep shares, each registered in a domain of its own.
pub fn hosting_pool(service: &Service, count: usize) -> Vec<StandIn> {
    let workers: Vec<_> = (0..count).map(|_| StandIn::new(Act::Honest).hosting()).collect();
    service.register_all(&workers);
    workers
}

/// For shares of [`secret_rows`] with T = M = 1: these workers together had one point of each
/// masking, and always the same share of it. Gives the number of maskings.
pub fn assert_kept_privately<'a>(workers: impl IntoIterator<Item = &'a StandIn>) -> usize {
    let mut first = HashMap::new();
    for share in workers.into_iter().flat_map(|worker| worker.keeping(|keeping| keeping.placed.clone())) {
        let zeros = super::Share { shape: [1, ZERO_COLS, 0], ..share.clone() };
        let (masking, point) = masking_and_point(&zeros);
        let (first_point, first_share) = first.entry(masking).or_insert((point, share.clone()));
        assert_eq!(*first_point, point, "two points of one masking");
        assert!(*first_share == share, "one set of masks covered two contents");
    }
    first.len()
}

pub struct Hosted {
    pub api: Api,
    pub id: String,
}

impl Hosted {
    /// Not waited for. Unless the request says otherwise, it has 8 bits and is not cut.
    #[track_caller]
    pub fn start(api: &Api, a: &[Vec<i64>], mut request: Value) -> Self {
        request["a"] = json!(a);
        let fields = request.as_object_mut().unwrap();
        fields.entry("bits").or_insert(json!(8));
        fields.entry("partition").or_insert(json!({"k": 1, "m": 1, "l": 1}));
        Self { api: api.clone(), id: api.post("/v1/hosted", request).id(202) }
    }

    #[track_caller]
    pub fn new(api: &Api, a: &[Vec<i64>], request: Value) -> Self {
        let hosted = Self::start(api, a, request);
        hosted.until("ready");
        hosted
    }

    pub fn path(&self, rest: &str) -> String {
        format!("/v1/hosted/{}{rest}", self.id)
    }

    #[track_caller]
    pub fn get(&self) -> Value {
        self.api.get(&self.path("")).expect(200)
    }

    #[track_caller]
    pub fn until(&self, status: &str) -> Value {
        let mut state = Value::Null;
        until(&format!("the matrix is {status}"), || {
            state = self.api.get(&self.path("?wait=5")).expect(200);
            state["status"] == status
        });
        state
    }

    pub fn write(&self, rows: &[Vec<i64>], first_row: Option<usize>, key: &str) -> Reply {
        let request = self.api.request(Method::POST, &self.path("/rows")).header("idempotency-key", key);
        Reply::to(request.json(&json!({"a": rows, "first_row": first_row})))
    }

    pub fn multiply(&self, b: &[Vec<i64>]) -> Reply {
        self.api.post(&self.path("/multiply"), json!(b))
    }

    /// Checks that it holds just these rows, against big integers.
    #[track_caller]
    pub fn check(&self, a: &[Vec<i64>]) {
        let b = random(&mut rng(7), a[0].len(), 2, 7);
        assert!(
            json_rows(&self.multiply(&b).expect(200)["data"]) == product(a, &b),
            "wrong product: {}",
            self.get()
        );
    }

    /// Posts a change to this route, and waits until it is in effect.
    #[track_caller]
    pub fn change(&self, route: &str, request: Value) {
        let number = self.api.post(&self.path(route), request).expect(202)["change"].take();
        let mut change = Value::Null;
        until("the change has ended", || {
            change = self.api.get(&self.path(&format!("/changes/{number}?wait=5"))).expect(200);
            change["status"] != "pending"
        });
        assert_eq!(change["status"], "applied", "{change}");
    }

    /// Hosts a matrix of any type in three segments, each too small beside the last to be merged.
    pub fn in_segments<T: serde::Serialize>(api: &Api, a: &[Vec<T>], mut request: Value) -> Self {
        let ends = [a.len() * 25 / 32, a.len() * 31 / 32];
        request["a"] = json!(a[..ends[0]]);
        let hosted = Self { api: api.clone(), id: api.post("/v1/hosted", request).id(202) };
        for rows in [&a[ends[0]..ends[1]], &a[ends[1]..]] {
            hosted.change("/rows", json!({"a": rows}));
        }
        assert!(hosted.until("ready")["segments"].as_u64() >= Some(3));
        hosted
    }

    pub fn domains(&self) -> Vec<String> {
        let rows = self.get()["domains"].as_array().unwrap().clone();
        let mut names: Vec<_> = rows.iter().map(|row| row["domain"].as_str().unwrap().to_owned()).collect();
        names.sort();
        names
    }
}

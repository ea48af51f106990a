//! A blocking client of the REST API.

use reqwest::{
    Method,
    blocking::{Client, RequestBuilder},
    header::HeaderMap,
};
use serde_json::{Value, json};

use super::{DEADLINE, Rows, json_rows, until};

pub const ADMIN_KEY: &str = "admin-key-for-tests-only-0123456789";

#[derive(Clone)]
pub struct Api {
    pub url: String,
    pub key: String,
    http: Client,
}

pub struct Reply {
    /// 0 where no reply came.
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
}

impl Reply {
    pub fn to(request: RequestBuilder) -> Self {
        let read = || {
            let reply = request.send()?;
            let (status, headers) = (reply.status().as_u16(), reply.headers().clone());
            reqwest::Result::Ok(Self { status, headers, bytes: reply.bytes()?.into() })
        };
        read().unwrap_or_else(|error| Self {
            status: 0,
            headers: HeaderMap::new(),
            bytes: format!("{error:?}").into(),
        })
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into()
    }

    /// The body of a reply that must have this status.
    #[track_caller]
    pub fn expect(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text());
        serde_json::from_slice(&self.bytes).unwrap_or_default()
    }

    #[track_caller]
    pub fn id(&self, status: u16) -> String {
        self.expect(status)["id"].as_str().unwrap().into()
    }

    pub fn error_bound(&self) -> f64 {
        self.headers["x-error-bound"].to_str().unwrap().parse().unwrap()
    }

    /// The detail of a reply that must be this problem.
    #[track_caller]
    pub fn problem(&self, status: u16, slug: &str) -> String {
        let problem = self.expect(status);
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(problem["type"], format!("/problems/{slug}"), "{problem}");
        problem["detail"].as_str().unwrap().into()
    }
}

impl Api {
    pub fn new(url: String, certificate: Option<&[u8]>) -> Self {
        let trusted = certificate.map(|pem| reqwest::Certificate::from_pem(pem).unwrap());
        let http = Client::builder().no_proxy().timeout(DEADLINE).tls_certs_only(trusted).build().unwrap();
        Self { url, key: ADMIN_KEY.into(), http }
    }

    pub fn with_key(&self, key: &str) -> Self {
        Self { key: key.into(), ..self.clone() }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.url)).bearer_auth(&self.key)
    }

    pub fn get(&self, path: &str) -> Reply {
        Reply::to(self.request(Method::GET, path))
    }

    pub fn delete(&self, path: &str) -> Reply {
        Reply::to(self.request(Method::DELETE, path))
    }

    pub fn post(&self, path: &str, body: Value) -> Reply {
        self.send(path, body.to_string())
    }

    pub fn send(&self, path: &str, body: impl Into<Vec<u8>>) -> Reply {
        Reply::to(self.request(Method::POST, path).body(body.into()))
    }

    pub fn submit_once(&self, key: &str, request: &Value) -> Reply {
        Reply::to(self.request(Method::POST, "/v1/jobs").header("idempotency-key", key).json(request))
    }

    /// A client with a new key: a worker key if there is a domain.
    pub fn new_key(&self, domain: Option<&str>) -> Self {
        let request = json!({"name": "test", "role": if domain.is_some() { "worker" } else { "client" }, "domain": domain});
        self.with_key(self.post("/v1/keys", request).expect(201)["key"].as_str().unwrap())
    }

    pub fn register(&self, url: &str, domain: &str) -> String {
        self.post("/v1/workers", json!({"url": url, "domain": domain})).id(201)
    }

    pub fn workers(&self) -> Vec<Value> {
        self.get("/v1/workers").expect(200)["workers"].as_array().unwrap().clone()
    }

    #[track_caller]
    pub fn submit(&self, request: Value) -> String {
        self.post("/v1/jobs", request).id(202)
    }

    #[track_caller]
    pub fn job(&self, id: &str) -> Value {
        self.get(&format!("/v1/jobs/{id}")).expect(200)
    }

    /// The job, once it has ended.
    #[track_caller]
    pub fn wait(&self, id: &str) -> Value {
        let mut job = Value::Null;
        until("the job ends", || {
            job = self.get(&format!("/v1/jobs/{id}?wait=10")).expect(200);
            job["finished_at"].is_string()
        });
        job
    }

    #[track_caller]
    pub fn product(&self, id: &str) -> Rows {
        let job = self.wait(id);
        assert_eq!(job["status"], "succeeded", "{job}");
        json_rows(&self.get(&format!("/v1/jobs/{id}/result")).expect(200)["data"])
    }

    /// Runs A·B with these other fields, checks it against big integers, and gives the job.
    #[track_caller]
    pub fn check(&self, a: &[Vec<i64>], b: &[Vec<i64>], mut request: Value) -> Value {
        (request["a"], request["b"]) = (json!(a), json!(b));
        let id = self.submit(request);
        assert!(self.product(&id) == super::product(a, b), "wrong product: {}", self.job(&id));
        self.job(&id)
    }

    /// The domains of a job's shares that ended this way, sorted.
    pub fn domains_that_were(job: &Value, outcome: &str) -> Vec<String> {
        let shares = job["shares"].as_array().unwrap().iter().filter(|share| share["outcome"] == outcome);
        let mut domains: Vec<_> = shares.map(|share| share["domain"].as_str().unwrap().to_owned()).collect();
        domains.sort();
        domains
    }
}

//! What a coordinator measures of its pool, and what it makes of that. Only lower bounds on times are
//! asserted, so the machine's speed does not matter.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

const DELAY: Duration = Duration::from_secs(2);

fn plan(api: &Api, more: Value) -> Value {
    let mut request = json!({"rows": 512, "inner": 512, "cols": 512});
    request.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    api.post("/v1/plans", request).expect(200)
}

#[test]
fn the_estimate_follows_what_real_shares_took() {
    let (service, workers) = (Service::new(&[]), [(); 3].map(|()| StandIn::quick(Act::Slow(DELAY))));
    service.register_all(&workers);
    let before = plan(&service, json!({}));
    assert_eq!(before["speeds_measured"], false);
    assert!(before["estimated_seconds"].as_f64().unwrap() < 0.5 * DELAY.as_secs_f64());

    let product = LargeProduct::upload(&service, [512; 3]);
    product.check(&service, &product.submit(&service, None));
    let after = plan(&service, json!({}));
    assert_eq!(after["speeds_measured"], true);
    assert!(after["estimated_seconds"].as_f64().unwrap() > 0.5 * DELAY.as_secs_f64(), "{after}");
    assert!(after["advice"].as_str().unwrap().starts_with("A local product would be faster"));
    assert_eq!(plan(&service, json!({"workers": 3}))["speeds_measured"], false);
    for domain in service.get("/v1/domains").expect(200)["domains"].as_array().unwrap() {
        assert!(domain["speed"]["multiplying"].as_f64().unwrap() < 0.1, "{domain}");
        assert!(domain["speed"]["round_trip_ms"].is_number());
    }
}

#[test]
fn a_link_can_be_planned_for_without_having_it() {
    let service = Service::new(&[]);
    let large = |link: Value| {
        plan(&service, json!({"rows": 4096, "inner": 4096, "cols": 4096, "workers": 16, "link_mbps": link}))
    };
    let (fast, slow) = (large(Value::Null), large(json!(100)));
    assert!(slow["workers"].as_u64() < fast["workers"].as_u64());
    let bits = 8.0 * (slow["bytes_up"].as_f64().unwrap() + slow["bytes_down"].as_f64().unwrap());
    assert!((1.0..1.2).contains(&(slow["estimated_seconds"].as_f64().unwrap() / (bits / 1e8))));
    for bad in [json!({"link_mbps": 0}), json!({"link_mbps": -1}), json!({"round_trip_ms": 60_001})] {
        service.post("/v1/plans", bad).problem(422, "invalid-request");
    }
}
